//! Loom's models of the real ring code. Run them with `RUSTFLAGS="--cfg loom"`.

#![cfg(loom)]

mod models;

use std::panic::catch_unwind;

use amo_ring::atomic::{REACHED, Site, WEAKENED};
use models::MODELS;

/// The orderings that no model needs, by the end of their line.
const UNNEEDED: [&str; 8] = [
    // A count that publishes nothing but itself.
    "freed.load(Acquire)",
    "freed.store(total, Release);",
    // These keep their order under a kill, which loom has no notion of. A live reader is ordered
    // by the release of the `Close`.
    "has_identity.store(0, Release);",
    "word.store(0, Release));",
    "freed.store(0, Release);",
    // The cursor is read only after `stopped`, or after a death.
    "taken.store(count, Release);",
    "taken.load(Acquire)",
    // A watcher reads no record.
    "written.load(Acquire) };",
];

fn holds(model: fn()) -> bool {
    catch_unwind(|| loom::model(model)).is_ok()
}

fn source(file: &str) -> String {
    let file = &file[file.find("src/").unwrap()..];
    std::fs::read_to_string(format!("{}/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn text(site: Site) -> String {
    source(site.file()).lines().nth(site.line() as usize - 1).unwrap().trim().into()
}

#[test]
fn every_model_holds_and_some_model_fails_without_each_ordering() {
    for (name, model) in MODELS {
        assert!(holds(model), "{name}");
    }
    let sites = REACHED.take();
    let orderings = ["Acquire)", "Release)", " fence(SeqCst)"];
    let code = source("src/ring_pair.rs") + &source("src/layout.rs");
    let in_source: usize = orderings.iter().map(|ordering| code.matches(ordering).count()).sum();
    assert_eq!(sites.len(), in_source, "no model reaches some ordering; these do: {sites:#?}");

    std::panic::set_hook(Box::new(|_| ()));
    let mut unneeded = Vec::new();
    for site in sites {
        WEAKENED.set(Some(site));
        match MODELS.iter().find(|(_, model)| !holds(*model)) {
            Some((name, _)) => println!("{site} is needed: {name}"),
            None => unneeded.push(text(site)),
        }
    }
    drop(std::panic::take_hook());
    let as_listed = unneeded.iter().zip(UNNEEDED).all(|(line, end)| line.ends_with(end));
    assert!(as_listed && unneeded.len() == UNNEEDED.len(), "no model needs these: {unneeded:#?}");
}
