//! The config file and the key file.

use std::io;
use std::path::PathBuf;

use amo_config::Config;
use amo_config::key_file;

use super::{Arguments, Finding};
use crate::{DaemonHooks, check};

/// Where the package puts them.
const CONFIG: &str = "/etc/amo/amod.toml";
const KEY: &str = "/etc/amo/amo.key";

pub(super) struct Files {
    config: Option<PathBuf>,
    key: Option<PathBuf>,
    /// The key that the unit passes, which is not for every user to read.
    credential: Option<PathBuf>,
}

impl Files {
    pub(super) fn find(arguments: &Arguments, is_default_daemon: bool) -> Self {
        let is_packaged = is_default_daemon && arguments.config.is_none();
        let packaged =
            |path: &str| Some(PathBuf::from(path)).filter(|it| is_packaged && it.exists());
        Self {
            config: arguments.config.clone().or_else(|| packaged(CONFIG)),
            key: arguments.key_file.clone(),
            credential: packaged(KEY),
        }
    }

    /// The defaults stand in for a bad file.
    pub(super) fn config(&self, daemon: DaemonHooks) -> (Config, Option<Finding>) {
        let Self { config, key, credential } = self;
        let loaded = check::load(credential.as_deref(), config.as_deref(), key.as_deref());
        match loaded.and_then(|loaded| (daemon.complete_config)(&loaded).map(|_| loaded)) {
            Ok(loaded) => (loaded, config.as_ref().map(|it| Finding::good(format!("{it:?}")))),
            Err(error) => (
                Config::default(),
                Some(Finding::error(error, "correct it, or name another file with --config")),
            ),
        }
    }

    pub(super) fn key(&self, config: &Config) -> Option<Finding> {
        let path = config.key_file.as_ref().or(self.key.as_ref())?;
        let is_closed = |error: &anyhow::Error| {
            error
                .downcast_ref()
                .is_some_and(|it: &io::Error| it.kind() == io::ErrorKind::PermissionDenied)
        };
        let name = amo_config::keys::redact(&format!("{path:?}"));
        Some(match key_file::load(path).map(|keys| keys.len()) {
            Ok(1) => Finding::good(format!("{name} is private, and has a key")),
            Ok(keys) => Finding::good(format!("{name} is private, and has {keys} keys")),
            Err(error) if is_closed(&error) && self.key.is_none() => {
                Finding::good(format!("{name} is closed to this user; root can check it"))
            }
            Err(error) => Finding::error(
                error,
                "copy the cluster's key there with mode 600, or make one with `amo keygen`",
            ),
        })
    }
}
