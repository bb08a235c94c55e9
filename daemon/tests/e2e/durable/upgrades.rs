//! Stores that amod 0.1.0 wrote, with redb 4.1.0 and no watermark.
//!
//! Each in `stores-0.1.0.tar.gz` has both ends of one stream of calls to `/test`. The first three
//! calls have their replies, and the rest are a backlog.
//!
//! | Store | Its daemon | In the table | Only in the journal |
//! |---|---|---|---|
//! | `killed` | Got SIGKILL | 1 to 40 | 41 to 50 |
//! | `closed` | Got SIGTERM | 1 to 51 | |

use std::process::Command;

use super::*;

const ARCHIVE: &[u8] = include_bytes!("stores-0.1.0.tar.gz");

fn text(sequence: u64) -> String {
    format!("message {sequence:04} ").repeat(100)
}

#[test]
fn a_released_store_opens_whole_whether_it_was_closed_or_killed() {
    for (name, last) in [("killed", 50), ("closed", 51)] {
        let mut a = stateful(&[]);
        a.process.kill();
        fs::write(a.directory().join("archive"), ARCHIVE).unwrap();
        let ran =
            run(Command::new("tar").args(["-xzf", "archive"]).current_dir(a.directory()), b"");
        assert_eq!(ran.status, Some(0), "{ran:?}");
        copy(&a.directory().join(name), &store(&a));
        a.restart().unwrap();

        // The stream is root's, so any user can check its messages but only root its replies.
        let listener = listener(&a);
        for sequence in 4..=last {
            let message = expect(&listener, sequence, false);
            assert_eq!(&*message, text(sequence).as_bytes());
            message.reply(text(sequence));
        }
        drop(listener);
        until("all is settled", || streams(&a)["outgoing"][0]["backlog"] == 0);
        a.restart_gracefully().unwrap();
        until("it is open", || streams(&a)["outgoing"][0]["uncollected"] == last);
        if is_root("the replies in a released store") {
            let stream = a.options().existing_stream("s").unwrap();
            (1..=last).for_each(|it| assert_eq!(outcome(&stream, it), done(&text(it))));
            assert_eq!(stream.send("next").unwrap(), last + 1);
        }
    }
}
