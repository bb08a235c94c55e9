//! Damage that leaves a store looking sound but older, and the torn commit that it must not be
//! mistaken for.

use amo_proto::durable::BLOCK;
use redb::{Database, ReadableDatabase, TableDefinition};

use super::*;

fn edit(file: PathBuf, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(&file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

/// Where the last block that is not zeroed starts.
fn last_block(journal: &[u8]) -> usize {
    journal.chunks(BLOCK).rposition(|block| block != [0; BLOCK]).unwrap() * BLOCK
}

/// Kills it, and returns a copy of its store.
fn kill_and_copy(daemon: &mut Daemon, name: &str) -> PathBuf {
    daemon.process.kill();
    let path = daemon.directory().join(name);
    copy(&store(daemon), &path);
    path
}

/// Copies of one daemon's store: in an earlier lap of its journal, earlier in this lap, and now.
struct History {
    last_lap: PathBuf,
    earlier: PathBuf,
    intact: PathBuf,
}

fn assert_each_harm_is_reported(daemon: &mut Daemon, history: &History, foreign: &Path) {
    let History { last_lap, earlier, intact } = history;
    let store = store(daemon);
    let journal = |change: &dyn Fn(&mut Vec<u8>)| edit(store.join("journal"), change);
    let replace = |from: &Path, file| _ = fs::copy(from.join(file), store.join(file)).unwrap();
    let stale = fs::read(last_lap.join("journal")).unwrap();
    let last = last_block(&fs::read(intact.join("journal")).unwrap());
    assert!(last > 20 * BLOCK && last_block(&stale) > 4 * BLOCK);

    let (lost, tail) = ("its journal has lost commits", 10 * BLOCK);
    let harms: [(&str, &dyn Fn()); 15] = [
        (lost, &|| journal(&|bytes| bytes[tail..].fill(0))),
        (lost, &|| journal(&|bytes| bytes.fill(0))),
        (lost, &|| journal(&|bytes| _ = bytes.splice(tail.., pattern(1, stale.len() - tail)))),
        (lost, &|| journal(&|bytes| bytes[2 * BLOCK..].copy_from_slice(&stale[2 * BLOCK..]))),
        (lost, &|| journal(&|bytes| bytes[last + 30] ^= 1)),
        (lost, &|| replace(earlier, "journal")),
        (lost, &|| replace(last_lap, "journal")),
        (lost, &|| replace(foreign, "journal")),
        ("other commits", &|| journal(&|bytes| bytes.copy_within(tail..tail + BLOCK, last))),
        ("cannot be read at", &|| journal(&|bytes| bytes[tail..tail + BLOCK].fill(0))),
        ("cut short", &|| journal(&|bytes| bytes.truncate(tail))),
        ("journal is missing", &|| fs::remove_file(store.join("journal")).unwrap()),
        ("table is missing", &|| fs::remove_file(store.join("table")).unwrap()),
        ("not all from the same store", &|| replace(foreign, "table")),
        ("rolled back", &|| ["table", "journal"].into_iter().for_each(|it| replace(last_lap, it))),
    ];
    for (index, (words, harm)) in harms.into_iter().enumerate() {
        daemon.process.kill();
        copy(intact, &store);
        harm();
        daemon.restart().unwrap();
        let problem = opened(daemon)["problem"].to_string();
        assert!(problem.contains("it is damaged") && problem.contains(words), "{index}: {problem}");
    }
    daemon.process.kill();
    copy(intact, &store);
}

/// The status, once the daemon has tried to open its store.
fn opened(daemon: &Daemon) -> Value {
    let mut status = Value::Null;
    until("the store is opened", || {
        status = streams(daemon);
        status["stalled"] == false
    });
    status
}

#[test]
fn commits_that_are_lost_from_either_end_are_reported() {
    let (mut a, mut b) = stateful_pair();
    let echo = Echo::at(&b);
    let call = |a: &Daemon, b: &Daemon, count| {
        let stream = open(a, b);
        (0..count).for_each(|_| assert!(stream.call("x").unwrap().1.is_done()));
    };
    call(&a, &b, 8);
    let last_laps = [&mut a, &mut b].map(|it| kill_and_copy(it, "last lap"));
    [&mut a, &mut b].into_iter().for_each(|it| it.restart().unwrap());
    call(&a, &b, 15);
    [&a, &b].into_iter().for_each(|it| copy(&store(it), &it.directory().join("earlier")));
    call(&a, &b, 35);
    drop(echo);
    let intact = [&mut a, &mut b].map(|it| kill_and_copy(it, "intact"));

    for (index, daemon) in [&mut a, &mut b].into_iter().enumerate() {
        let history = History {
            last_lap: last_laps[index].clone(),
            earlier: daemon.directory().join("earlier"),
            intact: intact[index].clone(),
        };
        assert_each_harm_is_reported(daemon, &history, &intact[1 - index]);
    }
    [&mut b, &mut a].into_iter().for_each(|it| it.restart().unwrap());
    let _echo = Echo::at(&b);
    assert_eq!(open(&a, &b).call("next").unwrap(), (59, done("next")));
}

/// Stores a message for a peer that has no streams, so that the sender commits nothing else.
fn store_one(daemon: &Daemon, peer: &Daemon, text: &str) -> u64 {
    open(daemon, peer).send(text).unwrap()
}

#[test]
fn a_commit_that_a_power_cut_tore_is_no_damage_and_nor_is_a_torn_watermark() {
    let (mut a, peer) = (stateful(&[]), daemon(&[]));
    let (stream, watermark) = (open(&a, &peer), store(&a).join("watermark"));
    stream.send("first").unwrap();
    let lagging = fs::read(&watermark).unwrap();
    stream.send("second").unwrap();
    let current = fs::read(&watermark).unwrap();
    stream.send(pattern(1, 3 * BLOCK)).unwrap();
    drop(stream);
    let whole = kill_and_copy(&mut a, "whole");

    // The sync of the third never ended, so the watermark is at best as the second left it.
    for left in [current, lagging, pattern(2, 64), Vec::new()] {
        a.process.kill();
        copy(&whole, &store(&a));
        edit(store(&a).join("journal"), |bytes| {
            let last = last_block(bytes);
            bytes[last - 512..last].fill(0);
        });
        fs::write(&watermark, left).unwrap();
        a.restart().unwrap();
        assert_eq!(store_one(&a, &peer, "third"), 3);
    }
}

#[test]
fn an_outdated_entry_in_the_table_is_reported_though_its_checksum_holds() {
    const ENTRIES: TableDefinition<'_, (u8, u64, u64), &[u8]> = TableDefinition::new("entries");
    let (mut a, peer) = (stateful(&[]), daemon(&[]));
    let head = (1, open(&a, &peer).id(), 0);
    let store_and_stop = |a: &mut Daemon| {
        store_one(a, &peer, "x");
        // The next start moves the journal to the table.
        a.restart().unwrap();
        opened(a);
        a.process.kill();
        Database::open(store(a).join("table")).unwrap()
    };
    let table = store_and_stop(&mut a);
    let old = table.begin_read().unwrap().open_table(ENTRIES).unwrap().get(head).unwrap();
    let old = old.unwrap().value().to_vec();
    drop(table);
    a.restart().unwrap();

    let table = store_and_stop(&mut a);
    let transaction = table.begin_write().unwrap();
    transaction.open_table(ENTRIES).unwrap().insert(head, &*old).unwrap();
    transaction.commit().unwrap();
    drop(table);
    a.restart().unwrap();
    assert_says(try_open(&a, &peer), "Broken", "outdated entry");
}
