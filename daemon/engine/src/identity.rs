//! The node id, which survives a restart and is never shared by two live daemons (rule 4).

use std::fs::{self, File};
use std::hash::Hasher;
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use amo::host::CloseOnFork;
use amo_proto::{Admission, NodeId, Stamp};
use anyhow::{Context, Result, bail};
use rustix::fs::{AtFlags, StatxFlags, fstatvfs, statx};
use siphasher::sip128::{Hasher128, SipHasher};

use crate::files::lock;
use crate::random::random;

/// The version of the state directory: the first line of its `node` file. A daemon refuses another
/// major version. At a minor version that it does not know, it takes a new id.
const VERSION: &str = "1.1";
/// No more than this is read of that file.
const MAX_FILE_BYTES: u64 = 4096;

fn digest(parts: &[&str]) -> u128 {
    let mut hasher = SipHasher::new();
    hasher.write(parts.join("\n").as_bytes());
    hasher.finish128().as_u128()
}

fn boot_id() -> io::Result<String> {
    fs::read_to_string("/proc/sys/kernel/random/boot_id")
}

/// The id of a daemon with no state directory. It comes from the addresses, which only one daemon
/// at a time can have.
pub(crate) fn derive(addresses: &[SocketAddr], admission: Admission) -> NodeId {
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

/// When a file was made, in seconds and nanoseconds, if its file system records that.
fn birth_time(file: &File) -> Option<(i64, i64)> {
    let status = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::BTIME).ok()?;
    StatxFlags::from_bits_retain(status.stx_mask)
        .contains(StatxFlags::BTIME)
        .then_some((status.stx_btime.tv_sec, status.stx_btime.tv_nsec.into()))
}

/// A digest that a file keeps through renames and reboots, and that a copy of the file cannot have.
fn fingerprint(file: &File) -> io::Result<u128> {
    let (metadata, file_system) = (file.metadata()?, fstatvfs(file)?.f_fsid);
    let (birth, origin) = match birth_time(file) {
        // XFS gives its device number as its id, and a reboot may change that.
        Some((seconds, nanos)) if file_system == metadata.dev() => {
            (format!("{seconds}.{nanos}"), 0)
        }
        // Only this id tells a btrfs snapshot from its original.
        Some((seconds, nanos)) => (format!("{seconds}.{nanos}"), file_system),
        // A needless new id after a reboot is better than an old one on a copy.
        None => (format!("device {}", metadata.dev()), file_system),
    };
    Ok(digest(&[&metadata.ino().to_string(), &birth, &origin.to_string()]))
}

/// Whether a `node` file of version 1, which has no fingerprint, is plainly a copy. A daemon makes
/// `lock`, then makes `node`, and then writes to it.
fn is_evident_copy(node: &File, lock: &File) -> io::Result<bool> {
    let metadata = node.metadata()?;
    let written = (metadata.mtime(), metadata.mtime_nsec());
    let births = birth_time(lock).zip(birth_time(node));
    Ok(births.is_some_and(|(lock, node)| node < lock || written < node))
}

/// What a `node` file holds, if it is valid here.
struct NodeFile {
    node: NodeId,
    high: Stamp,
    is_version_1: bool,
}

/// Owns the lock on the state directory, and its `node` file. The runtime opens it, and the thread
/// that writes `high` keeps it up to date.
pub(crate) struct StateDir {
    path: PathBuf,
    lock: CloseOnFork<File>,
    /// What the id is valid for: this machine, this directory's inode, and this admission.
    scope: u128,
    node: NodeId,
    high: Stamp,
}

impl StateDir {
    pub(crate) fn open(path: &Path, admission: Admission) -> Result<Self> {
        let cannot = || format!("cannot use the state directory {path:?}");
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(cannot)?;
        let lock = lock(&path.join("lock")).with_context(cannot)?;
        let machine = fs::read_to_string("/etc/machine-id").ok().filter(|id| !id.trim().is_empty());
        let machine = machine.or_else(|| boot_id().ok()).unwrap_or_else(|| random().to_string());
        let scope =
            digest(&[machine.trim(), &fs::metadata(path)?.ino().to_string(), admission.name()]);
        let mut this =
            Self { path: path.into(), lock, scope, node: NodeId(random() | 1), high: Stamp(0) };
        match this.load().with_context(cannot)? {
            Some(NodeFile { node, high, is_version_1 }) => {
                (this.node, this.high) = (node, high);
                // The old file is still good, so a full disk need not keep the daemon from
                // starting.
                if is_version_1 && let Err(error) = this.store(high) {
                    tracing::warn!(%error, "cannot rewrite the `node` file in format {VERSION}; the next start tries again");
                }
            }
            None => this.store(Stamp(0)).with_context(cannot)?,
        }
        Ok(this)
    }

    pub(crate) fn node_id(&self) -> NodeId {
        self.node
    }

    /// The `high` that is on the disk.
    pub(crate) fn high(&self) -> Stamp {
        self.high
    }

    /// Reads the `node` file. Returns `None` if the id must be renewed, which is always safe: no
    /// peer will address the new one.
    fn load(&self) -> Result<Option<NodeFile>> {
        let file = match File::open(self.path.join("node")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let mut bytes = Vec::new();
        (&file).take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        let version = text.lines().next().unwrap_or_default();
        let major = version.split('.').next().unwrap_or_default();
        if major.parse::<u8>().is_ok_and(|major| major != 1) {
            bail!("it has format version {version}, and this amod reads {VERSION}; upgrade amod");
        }
        let field = |name| {
            text.lines().find_map(|line| u128::from_str_radix(line.strip_prefix(name)?, 16).ok())
        };
        let recorded = field("file ");
        let is_copy = match recorded {
            Some(recorded) => recorded != fingerprint(&file)?,
            None => version == "1" && is_evident_copy(&file, &self.lock)?,
        };
        if is_copy {
            self.warn_of_copy();
            return Ok(None);
        }
        let stored = field("node ").zip(field("high ")).map(|(node, high)| NodeFile {
            node: NodeId(node),
            high: Stamp(high as u64),
            is_version_1: recorded.is_none(),
        });
        let valid = stored.filter(|it| text == self.contents(it.node, it.high, recorded));
        if valid.is_none() {
            tracing::warn!(
                "renewed the node id: the admission or the machine has changed, or its file is damaged"
            );
        }
        Ok(valid)
    }

    fn warn_of_copy(&self) {
        tracing::warn!(directory = ?self.path, "renewed the node id: its file is a copy, or its file system has changed");
        if self.path.join("streams").exists() {
            tracing::warn!(
                "if the store of durable streams was copied too, and the original has been used since, messages may be lost or shown again"
            );
        }
    }

    /// The text of a `node` file. Without a fingerprint, it is a file of version 1.
    fn contents(&self, node: NodeId, high: Stamp, fingerprint: Option<u128>) -> String {
        let fields = format!("node {:032x}\nhigh {:016x}\n", node.0, high.0);
        let body = match fingerprint {
            Some(fingerprint) => format!("{VERSION}\n{fields}file {fingerprint:032x}\n"),
            None => format!("1\n{fields}"),
        };
        format!("{body}check {:032x}\n", digest(&[&body, &self.scope.to_string()]))
    }

    /// Makes `high` stable. It never goes down.
    pub(crate) fn store(&mut self, high: Stamp) -> io::Result<()> {
        let (high, draft) = (high.max(self.high), self.path.join("node.new"));
        let mut file = File::create(&draft)?;
        file.write_all(self.contents(self.node, high, Some(fingerprint(&file)?)).as_bytes())?;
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
            fs::read_to_string(first.join("node")).unwrap().replace("09\nfile", "01\nfile");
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

    fn open(path: &Path) -> (NodeId, Stamp) {
        let state = StateDir::open(path, Admission::Clock).unwrap();
        (state.node, state.high)
    }

    /// File times move in ticks of up to 10 ms.
    fn let_file_times_advance() {
        std::thread::sleep(std::time::Duration::from_millis(30));
    }

    /// The directory keeps its inode number, as it does if both are the roots of file systems.
    fn replace_with_a_copy(file: &Path) {
        let (copy, written) = (file.with_extension("copy"), fs::metadata(file).unwrap().modified());
        let_file_times_advance();
        fs::copy(file, &copy).unwrap();
        File::open(&copy).unwrap().set_modified(written.unwrap()).unwrap();
        fs::rename(copy, file).unwrap();
    }

    #[test]
    fn a_copy_of_the_file_gets_a_new_id_even_in_a_directory_with_the_same_inode() {
        let root = tempfile::tempdir().unwrap();
        let (first, renamed) = (root.path().join("first"), root.path().join("renamed"));
        let original = open(&first);
        fs::rename(&first, &renamed).unwrap();
        assert_eq!(open(&renamed), original);
        replace_with_a_copy(&renamed.join("node"));
        assert_ne!(open(&renamed).0, original.0);
    }

    #[test]
    fn an_old_high_that_is_written_back_over_the_file_gets_a_new_id() {
        let root = tempfile::tempdir().unwrap();
        let mut state = StateDir::open(root.path(), Admission::Clock).unwrap();
        let (node, backup) = (state.node, fs::read(root.path().join("node")).unwrap());
        state.store(Stamp(9)).unwrap();
        drop(state);
        fs::write(root.path().join("node"), backup).unwrap();
        assert_ne!(open(root.path()).0, node);
    }

    const RELEASED: (NodeId, Stamp) = (NodeId(0xabc1), Stamp(0x77));

    /// A directory as amod 0.1.0 leaves it. This spells out that format, and must not follow ours.
    fn version_1_directory() -> Option<tempfile::TempDir> {
        let root = tempfile::tempdir().unwrap();
        let machine = fs::read_to_string("/etc/machine-id").ok().filter(|id| !id.trim().is_empty());
        let machine = machine.unwrap_or_else(|| boot_id().unwrap());
        let hash = |text: String| SipHasher::new().hash(text.as_bytes()).as_u128();
        let inode = fs::metadata(&root).unwrap().ino();
        let scope = hash(format!("{}\n{inode}\nclock", machine.trim()));
        let body = "1\nnode 0000000000000000000000000000abc1\nhigh 0000000000000077\n";
        let check = hash(format!("{body}\n{scope}"));
        let lock = File::create(root.path().join("lock")).unwrap();
        fs::write(root.path().join("node"), format!("{body}check {check:032x}\n")).unwrap();
        if birth_time(&lock).is_none() {
            eprintln!("skipped: copies of version 1, which need a file system with birth times");
            return None;
        }
        Some(root)
    }

    #[test]
    fn a_file_of_version_1_keeps_its_id_and_high_and_is_rewritten() {
        let Some(root) = version_1_directory() else { return };
        assert_eq!(open(root.path()), RELEASED);
        assert!(fs::read_to_string(root.path().join("node")).unwrap().starts_with("1.1\n"));
        assert_eq!(open(root.path()), RELEASED);
    }

    #[test]
    fn an_evident_copy_of_version_1_gets_a_new_id() {
        let Some(root) = version_1_directory() else { return };
        replace_with_a_copy(&root.path().join("node"));
        assert_ne!(open(root.path()).0, RELEASED.0);

        let Some(without_lock) = version_1_directory() else { return };
        fs::remove_file(without_lock.path().join("lock")).unwrap();
        let_file_times_advance();
        assert_ne!(open(without_lock.path()).0, RELEASED.0);
    }
}
