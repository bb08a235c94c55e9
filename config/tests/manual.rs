//! The manual against the code.

use amo_config::{Config, Loader};

fn page(name: &str) -> String {
    std::fs::read_to_string(format!("{}/../docs/reference/{name}.md", env!("CARGO_MANIFEST_DIR")))
        .unwrap()
}

fn load(text: &str) -> Config {
    let mut loader = Loader::default();
    loader.text("the manual", text).and_then(|()| loader.finish()).unwrap()
}

#[test]
fn every_key_is_in_the_manual_once_with_its_default() {
    let (reference, limits) = (page("configuration"), page("limits"));
    let rows = reference.lines().chain(limits.lines());
    let rows: Vec<_> = rows.filter_map(|row| row.strip_prefix("| `")?.split_once("` | ")).collect();
    let defaults = Config::default().to_toml();
    for key in Config::KEYS {
        assert!(reference.contains(&format!("`{key}`")), "configuration.md lacks {key}");
        assert_eq!(rows.iter().filter(|row| row.0 == *key).count(), 1, "rows for {key}");
    }
    for (key, rest) in rows {
        match rest.strip_prefix('`').and_then(|rest| rest.split_once('`')) {
            Some((value, _)) => {
                assert!(load(&format!("{key} = {value}")) == Config::default(), "{key}'s default");
            }
            None => assert!(defaults.contains(&format!("# {key} is not set")), "{key}'s default"),
        }
    }
}

#[test]
fn the_examples_load() {
    for name in ["configuration", "access"] {
        let page = page(name);
        for example in page.split("```toml").skip(1) {
            assert_ne!(load(example.split_once("```").unwrap().0), Config::default());
        }
    }
}
