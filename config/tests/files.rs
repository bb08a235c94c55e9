//! Config files, good and bad.

use amo_config::{Config, Loader, Who, keys, text};
use amo_proto::{Guard, Key, Span};

fn load(text: &str) -> Result<Config, String> {
    let mut loader = Loader::default();
    loader.text("amod.toml", text).and_then(|()| loader.finish()).map_err(|error| error.to_string())
}

#[test]
fn printed_settings_load_back_unchanged() {
    let config =
        load("listen = '::1'\nwait = '1.5s'\nmax_message = '3 mib'\nguard = 'Acked'\ncpus = [1]")
            .unwrap();
    assert_eq!(config.listen, ["[::1]:7461".parse().unwrap()]);
    assert_eq!(config.params.wait, Span::millis(1500));
    assert_eq!((config.params.max_message, config.params.guard), (3 << 20, Guard::Acked));
    assert_eq!(load(&config.to_toml()), Ok(config));
}

#[test]
fn each_mistake_names_its_key_its_line_and_the_fix() {
    for (line, expected) in [
        ("shrads = 2", "there is no key \"shrads\"; did you mean shards?"),
        ("state-dir = 'x'", "did you mean state_dir?"),
        ("limits.window = 1", "put window at the top of the file"),
        ("wait = 5", "wait cannot be 5; write a time with its unit"),
        ("wait = 5s", "with text, times and sizes in quotes"),
        ("wait = “5s”", "use straight quotes"),
        ("log = 'warn'", "set each key once"),
        ("max_message = '16 MB'", "write \"16MiB\", or 16000000"),
        ("guard = 'fast'", "write one of \"rate\", \"sent-and-acked\", \"acked\", \"block\""),
        ("shards = 0", "shards: 0 is out of range; choose a value from 1 to 128"),
        ("sequence_modulus = 100", "N ≥ SW + RW does not hold: 100 < 4096 + 4096"),
        ("incarnation_modulus = 1000", "T2′"),
        ("guard = 'block'", "lower packet_lifetime"),
        ("listen = '0.0.0.0:7461'", "--insecure"),
        ("listen = '0.0.0.0:7461'", "--key-file"),
        ("state_dir = '~/amo'", "write the path in full"),
        ("key_file = '$HOME/amo.key'", "write the path in full"),
        ("max_message = 16 MiB", "with text, times and sizes in quotes"),
        ("wait\u{a0}= '5s'", "an invisible character"),
        ("socket_mode = 'rw'", "such as \"0660\""),
        ("clients_per_user = 0", "0 is out of range"),
        ("rules.service = 'a'", "start each rule with [[rules]]"),
        ("[[rules]]\nservice = 'a'", "at least one of listen, send and shared"),
        ("[[rules]]\nservice = 'a*b'\nsend = []", "put * at the end only"),
        ("[[rules]]\nservice = '/a'\nsend = []", "does not start with /"),
        ("[[rules]]\nservice = 'a'\nsend = []\nwait = '1s'", "above the first rule"),
        ("rules = [{service = 'a', send = []}, {service = 'a', listen = []}]", "merge them"),
        ("admission = 'clock'", "--state-dir"),
        ("\"\\u001b[2J\" = 1", "\\u{1b}[2J"),
    ] {
        let error = load(&format!("# A comment.\nlog = 'info'\n{line}\n")).unwrap_err();
        assert!(error.starts_with("amod.toml:3: ") && error.contains(expected), "{line}: {error}");
    }
}

#[test]
fn stray_spaces_and_other_spellings_give_the_same_settings() {
    let clean = load("wait = '5s'\nspin = '50us'\nsend_buffer = '16MiB'\nstate_dir = '/var/amo'");
    for text in [
        "  wait\t=  '5 s' \nspin = ' 50 µs'\nsend_buffer = '16 MiB '\nstate_dir = ' /var/amo '",
        "wait = '5\u{a0}s'\nspin = '50\u{3bc}s'\nsend_buffer = '16\u{202f}mib'\nstate_dir = '/var/amo'",
        "wait = '5000ms'\nspin = '0.05ms'\nsend_buffer = 16_777_216\nstate_dir = '/var/amo'",
    ] {
        assert_eq!(load(text).as_ref(), Ok(clean.as_ref().unwrap()), "{text}");
    }
}

#[test]
fn an_override_wins_and_takes_the_blame() {
    let mut loader = Loader::default();
    loader.text("amod.toml", "window = 8\nwait = '3s'").unwrap();
    loader.assign("wait=2 s").unwrap();
    assert_eq!(loader.clone().finish().unwrap().params.wait, Span::secs(2));
    loader.assign("window=0").unwrap();
    assert_eq!(loader.finish().unwrap_err().place, "--set window=0");
}

#[test]
fn every_encoding_reads_the_same_or_is_named() {
    let clean = "# Café\nwait = '5s'\n";
    let windows = clean.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    for bytes in [
        marked.clone().into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
    ] {
        assert_eq!(text::read_from(&bytes[..]).unwrap(), clean);
    }
    let error = text::read_from(&b"\n# Caf\xe9\n"[..]).unwrap_err();
    assert_eq!(error.to_string(), "line 2 is not UTF-8 text; save the file as UTF-8");
    let endless = text::read_from(std::io::repeat(b'#')).unwrap_err();
    assert_eq!(endless.to_string(), "it is larger than 1024 KiB");
}

#[test]
fn modes_and_rules_are_read_in_each_spelling_and_print_back() {
    for mode in ["'0660'", "660", "0o660", "'660'"] {
        assert_eq!(load(&format!("socket_mode = {mode}")).unwrap().socket_mode, Some(0o660));
    }
    let text = "socket_mode = 666\n[[rules]]\nservice = 'db*'\nlisten = ['pg', 70]\nsend = []\n\
                [[rules]]\nservice = '*'\nsend = '@web, *'\nshared = true";
    let config = load(text).unwrap();
    let [db, rest] = &config.rules[..] else { panic!("{config:?}") };
    assert_eq!(db.listen, Some(vec![Who::User("pg".into()), Who::User("70".into())]));
    assert_eq!((&db.send, &rest.listen, rest.shared), (&Some(vec![]), &None, Some(true)));
    assert_eq!(rest.send, Some(vec![Who::Group("web".into()), Who::Anyone]));
    assert_eq!(load(&config.to_toml()), Ok(config));
}

#[test]
fn a_key_has_a_fixed_form_and_no_slip_in_one_passes() {
    let (bytes, line) = ([0xab; 32], format!("amo1-{}d98acb08\n", "ab".repeat(32)));
    assert_eq!(*keys::format(&bytes), line);
    assert_eq!(keys::parse(&line), Ok(vec![Key::from_bytes(&bytes)]));
    for place in 0..line.len() - 1 {
        for slip in ["", "7", "é"] {
            let mut spoilt = line.clone();
            spoilt.replace_range(place..=place, slip);
            assert!(spoilt == line || keys::parse(&spoilt).is_err(), "{spoilt}");
        }
    }
}
