//! The node id, which survives a restart and is never shared by two live daemons (rule 4).

use std::fs::{self, File};
use std::hash::Hasher;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use amo_proto::{Admission, NodeId, Stamp};
use anyhow::{Context, Result, bail};
use siphasher::sip128::{Hasher128, SipHasher};

use super::{lock, random};

/// The version of the state directory: the first line of its `node` file.
const VERSION: &str = "1";

fn digest(parts: &[&str]) -> u128 {
    let mut hasher = SipHasher::new();
    hasher.write(parts.join("\n").as_bytes());
    hasher.finish128().as_u128()
}

fn boot_id() -> io::Result<String> {
    fs::read_to_string("/proc/sys/kernel/random/boot_id")
}

/// The id of a daemon with no state directory. Only one at a time can have its addresses.
pub(super) fn derive(addresses: &[SocketAddr], admission: Admission) -> NodeId {
    let mut addresses: Vec<_> = addresses.iter().map(ToString::to_string).collect();
    addresses.sort();
    match (boot_id(), fs::metadata("/proc/thread-self/ns/net")) {
        (Ok(boot), Ok(namespace)) => NodeId(
            digest(&[&boot, &namespace.ino().to_string(), &addresses.join(" "), admission.name()])
                | 1,
        ),
        (Err(error), _) | (_, Err(error)) => {
            tracing::warn!(%error, "cannot read /proc, so more outcomes will be Unknown after a restart; give --state-dir");
            NodeId(random() | 1)
        }
    }
}

/// The locked state directory.
pub(super) struct StateDir {
    path: PathBuf,
    _lock: File,
    /// What the id is valid for: this machine, this very directory, and this admission.
    scope: u128,
    pub(super) node: NodeId,
    pub(super) high: Stamp,
}

impl StateDir {
    pub(super) fn open(path: &Path, admission: Admission) -> Result<Self> {
        let cannot = || format!("cannot use the state directory {path:?}");
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(cannot)?;
        let lock = lock(&path.join("lock")).with_context(cannot)?;
        let machine = fs::read_to_string("/etc/machine-id").ok().filter(|id| !id.trim().is_empty());
        let machine = machine.or_else(|| boot_id().ok()).unwrap_or_else(|| random().to_string());
        // A copy of the directory has another inode, and so gets another id.
        let scope =
            digest(&[machine.trim(), &fs::metadata(path)?.ino().to_string(), admission.name()]);
        let mut this = Self {
            path: path.into(),
            _lock: lock,
            scope,
            node: NodeId(random() | 1),
            high: Stamp(0),
        };
        match this.load().with_context(cannot)? {
            Some((node, high)) => (this.node, this.high) = (node, high),
            None => this.store(Stamp(0)).with_context(cannot)?,
        }
        Ok(this)
    }

    /// `None` if the id must be renewed. That is always safe: no peer will address the new one.
    fn load(&self) -> Result<Option<(NodeId, Stamp)>> {
        let text = match fs::read(self.path.join("node")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => String::from_utf8_lossy(&read?).into_owned(),
        };
        let version = text.lines().next().unwrap_or_default();
        if version != VERSION && version.parse::<u8>().is_ok() {
            bail!("it has format version {version}, and this amod reads {VERSION}; upgrade amod");
        }
        let field = |name| {
            text.lines().find_map(|line| u128::from_str_radix(line.strip_prefix(name)?, 16).ok())
        };
        let stored = field("node ")
            .zip(field("high "))
            .map(|(node, high)| (NodeId(node), Stamp(high as u64)));
        let valid = stored.filter(|&(node, high)| text == self.contents(node, high));
        if valid.is_none() {
            tracing::warn!(
                "renewed the node id: the admission or the machine has changed, or its file is damaged"
            );
        }
        Ok(valid)
    }

    fn contents(&self, node: NodeId, high: Stamp) -> String {
        let body = format!("{VERSION}\nnode {:032x}\nhigh {:016x}\n", node.0, high.0);
        format!("{body}check {:032x}\n", digest(&[&body, &self.scope.to_string()]))
    }

    /// Makes `high` stable. It never goes down.
    pub(super) fn store(&mut self, high: Stamp) -> io::Result<()> {
        let (high, draft) = (high.max(self.high), self.path.join("node.new"));
        let mut file = File::create(&draft)?;
        file.write_all(self.contents(self.node, high).as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, self.path.join("node"))?;
        File::open(&self.path)?.sync_all()?;
        self.high = high;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_id_lasts_until_it_could_be_shared_or_wrong() {
        let root = tempfile::tempdir().unwrap();
        let (first, copy) = (root.path().join("first"), root.path().join("copy"));
        let open = |path: &Path, admission| {
            StateDir::open(path, admission).map(|state| (state.node, state.high))
        };
        let mut state = StateDir::open(&first, Admission::Clock).unwrap();
        state.store(Stamp(9)).unwrap();
        state.store(Stamp(5)).unwrap();
        let node = state.node;
        drop(state);
        assert_eq!(open(&first, Admission::Clock).unwrap(), (node, Stamp(9)));

        fs::create_dir(&copy).unwrap();
        fs::copy(first.join("node"), copy.join("node")).unwrap();
        assert_ne!(open(&copy, Admission::Clock).unwrap().0, node);

        let lowered =
            fs::read_to_string(first.join("node")).unwrap().replace("09\ncheck", "01\ncheck");
        fs::write(first.join("node"), lowered).unwrap();
        let renewed = open(&first, Admission::Clock).unwrap().0;
        assert_ne!(renewed, node);
        assert_ne!(open(&first, Admission::Cached).unwrap().0, renewed);

        fs::write(first.join("node"), "2\n").unwrap();
        assert!(
            format!("{:#}", open(&first, Admission::Cached).unwrap_err())
                .contains("format version 2")
        );
    }
}
