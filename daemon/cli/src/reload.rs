//! `amo reload`.

use std::io::{self, Write};
use std::path::Path;

use amo_config::key_file;
use amo_status::Reloaded;
use anyhow::Result;

use super::Exit;

pub(super) fn run(options: &amo::Options, key_file: Option<&Path>) -> Result<Exit> {
    let keys = key_file.map(key_file::lines).transpose()?.unwrap_or_default();
    let Reloaded { keys, changed, needs_restart } =
        serde_json::from_str(&amo::host::reload(options, &keys)?)?;
    let changed = if changed.is_empty() { "none".into() } else { changed.join(", ") };
    writeln!(io::stdout(), "reloaded; keys: {keys}; settings changed: {changed}")?;
    if !needs_restart.is_empty() {
        writeln!(io::stdout(), "a restart is needed to change {}", needs_restart.join(", "))?;
    }
    Ok(Exit::Done)
}
