//! How much memory this process may have, and giving back what it no longer uses. A failed
//! allocation would end the process, so new clients and messages are refused well before that.

use std::path::Path;
use std::{fs, io};

use rustix::mm::{self, MapFlags, ProtFlags};
use rustix::process::{Resource, getrlimit};

/// The least of the host's memory, the cgroup's limit, and half of the address space.
pub(crate) fn available() -> usize {
    let host = rustix::system::sysinfo();
    let host = (host.totalram as usize).saturating_mul(host.mem_unit as usize);
    let own = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let cgroup = cgroup_limit(Path::new("/sys/fs/cgroup"), &own);
    cgroup.into_iter().chain(address_space().map(|limit| limit / 2)).fold(host, usize::min)
}

fn address_space() -> Option<usize> {
    getrlimit(Resource::As).current.and_then(|limit| limit.try_into().ok())
}

/// The lowest `memory.max` from this process's cgroup up.
fn cgroup_limit(root: &Path, own: &str) -> Option<usize> {
    let path = Path::new(own.lines().find_map(|line| line.strip_prefix("0::/"))?);
    let limit = |group: &Path| fs::read_to_string(root.join(group).join("memory.max")).ok();
    path.ancestors().filter_map(|group| limit(group)?.trim().parse().ok()).min()
}

/// Tests that a limited address space still has room for the messages that may be held.
pub(crate) fn check_headroom() -> io::Result<()> {
    let Some(len) = address_space().map(|limit| limit / 4) else { return Ok(()) };
    // SAFETY: a new mapping aliases nothing, and nothing can refer to it when it is removed.
    unsafe {
        let none = ProtFlags::empty();
        let probe = mm::mmap_anonymous(std::ptr::null_mut(), len, none, MapFlags::PRIVATE)?;
        Ok(mm::munmap(probe, len)?)
    }
}

/// Gives the allocator's free pages to the kernel. Left to itself, glibc returns only the top of a
/// heap.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` has no precondition.
    unsafe {
        libc::malloc_trim(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_above_a_cgroup_counts() {
        let root = tempfile::tempdir().unwrap();
        for (group, limit) in [("a", "700\n"), ("a/b", "900\n"), ("a/b/c", "max\n")] {
            fs::create_dir(root.path().join(group)).unwrap();
            fs::write(root.path().join(group).join("memory.max"), limit).unwrap();
        }
        assert_eq!(cgroup_limit(root.path(), "1:cpu:/x\n0::/a/b/c\n"), Some(700));
        assert_eq!(cgroup_limit(root.path(), "0::/\n"), None);
    }
}
