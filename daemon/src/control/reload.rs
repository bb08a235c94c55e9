//! Reading the files again, at SIGHUP or when `amo reload` asks.

use amo_config::key_file;
use amo_config::{Config, ConfigError};
use amo_engine::credentials::Credentials;
use amo_engine::node::Node;
use amo_engine::policy::Policy;
use amo_engine::response::Response;
use amo_engine::usage::Event;
use amo_proto::Params;
use amo_ring::attach::Reply;
use amo_status::Reloaded;
use anyhow::{Context, Result, anyhow, ensure};

use crate::logging::Log;

/// Applies a new configuration to a running daemon. The control thread calls it.
pub(crate) struct Reloader<'a> {
    log: &'a Log,
    load: &'a dyn Fn() -> Result<Config, ConfigError>,
    /// What the last good reload read.
    last: Config,
}

fn is_reloadable(key: &str) -> bool {
    ["key_file", "log", "log_format"]
        .iter()
        .chain(Policy::KEYS)
        .chain(Params::LIMITS)
        .any(|it| *it == key)
}

impl<'a> Reloader<'a> {
    pub(crate) fn new(
        node: &Node,
        log: &'a Log,
        load: &'a dyn Fn() -> Result<Config, ConfigError>,
    ) -> Self {
        Self { log, load, last: node.config.clone() }
    }

    /// Answers `amo reload`, whose `key_text` is empty or the text of a key file.
    pub(super) fn answer(
        &mut self,
        node: &Node,
        credentials: &Credentials,
        key_text: &str,
    ) -> Response {
        if ![0, rustix::process::geteuid().as_raw()].contains(&credentials.uid) {
            let why = "only root and the daemon's own user may reload it";
            return Reply::Denied(why.into()).into();
        }
        match self.reload(node, Some(key_text).filter(|text| !text.is_empty())) {
            Ok(done) => {
                Reply::Status(serde_json::to_string(&done).expect("it is plain data")).into()
            }
            Err(error) => Response::refused(false, format!("{error:#}")),
        }
    }

    /// Applies all that can change while it runs, or nothing. Either way it logs the result.
    pub(super) fn reload(&mut self, node: &Node, key_text: Option<&str>) -> Result<Reloaded> {
        let result = self.apply(node, key_text).context("not reloaded, so nothing has changed");
        match &result {
            Ok(Reloaded { keys, changed, needs_restart }) => {
                tracing::info!(keys, changed = changed.join(","), "reloaded");
                if !needs_restart.is_empty() {
                    tracing::warn!("a restart is needed to change {}", needs_restart.join(", "));
                }
            }
            Err(error) => tracing::error!("{error:#}"),
        }
        node.usage.count(if result.is_ok() { Event::Reload } else { Event::FailedReload });
        result
    }

    fn apply(&mut self, node: &Node, key_text: Option<&str>) -> Result<Reloaded> {
        let config = (self.load)()?;
        ensure!(
            config.key_file.is_some() == node.config.key_file.is_some(),
            "turning encryption on or off needs a restart"
        );
        let is_credential = config.key_file.is_some() && config.key_file == key_file::credential();
        let keys = match (&config.key_file, key_text) {
            (_, Some(text)) if is_credential => {
                amo_config::keys::parse(text).map_err(|problem| {
                    anyhow!("cannot use the keys that were handed over: {problem}")
                })?
            }
            // A credential is a copy from the start, which would undo any rotation since.
            _ if is_credential && config.key_file == self.last.key_file => Vec::new(),
            (path, _) => path.as_deref().map(key_file::load).transpose()?.unwrap_or_default(),
        };
        node.set_policy(Policy::new(&config)?);
        node.set_keys(&keys);
        self.log.apply(&config);

        let differences = |from: &Config, reloadable| {
            let keys = from.differences(&config).into_iter();
            keys.filter(|key| is_reloadable(key) == reloadable).map(String::from).collect()
        };
        let (changed, needs_restart) =
            (differences(&self.last, true), differences(&node.config, false));
        self.last = config;
        Ok(Reloaded { keys: node.key_count(), changed, needs_restart })
    }
}
