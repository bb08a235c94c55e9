//! The few commands of `bpf(2)` that load the program, attach it and fill its maps.

use std::ffi::CStr;
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::ptr;

use super::assembler::Instruction;

const MAP_CREATE: libc::c_int = 0;
const MAP_UPDATE_ELEM: libc::c_int = 2;
const MAP_DELETE_ELEM: libc::c_int = 3;
const PROG_LOAD: libc::c_int = 5;
const LINK_CREATE: libc::c_int = 28;

const MAP_TYPE_HASH: u32 = 1;
const MAP_TYPE_XSKMAP: u32 = 17;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
/// Lets a driver take the program though its MTU is more than a page.
const XDP_HAS_FRAGS: u32 = 1 << 5;
const XDP_FLAGS_SKB_MODE: u32 = 1 << 1;
const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;

/// # Safety
///
/// `attributes` must be the start of what `command` takes, and any address in it must be valid.
unsafe fn bpf<T>(command: libc::c_int, attributes: &T) -> io::Result<RawFd> {
    // SAFETY: the kernel reads that many bytes, and takes the rest to be zero.
    match unsafe {
        libc::syscall(libc::SYS_bpf, command, ptr::from_ref(attributes), size_of::<T>())
    } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as RawFd),
    }
}

/// # Safety
///
/// As for [`bpf`], and `command` must return a descriptor.
unsafe fn bpf_fd<T>(command: libc::c_int, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the descriptor is new, so nothing else owns it.
    unsafe { bpf(command, attributes).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

/// A table from `N` bytes to a number, which a program reads.
pub(super) struct Map<const N: usize>(OwnedFd, PhantomData<[u8; N]>);

#[repr(C)]
struct ElementAttributes {
    map: [u32; 2],
    key: u64,
    value: u64,
}

impl Map<4> {
    /// A map from a queue's number to an AF_XDP socket.
    pub(super) fn of_sockets(queues: usize) -> io::Result<Self> {
        Self::new(MAP_TYPE_XSKMAP, queues)
    }
}

impl<const N: usize> Map<N> {
    pub(super) fn hashed(entries: usize) -> io::Result<Self> {
        Self::new(MAP_TYPE_HASH, entries)
    }

    fn new(kind: u32, entries: usize) -> io::Result<Self> {
        let attributes = [kind, N as u32, size_of::<u32>() as u32, entries as u32];
        // SAFETY: they are the type, the sizes of key and value, and the number of entries.
        Ok(Self(unsafe { bpf_fd(MAP_CREATE, &attributes) }?, PhantomData))
    }

    pub(super) fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    pub(super) fn insert(&self, key: &[u8; N], value: u32) -> io::Result<()> {
        let (key, value) = (key.as_ptr() as u64, &raw const value as u64);
        // SAFETY: the key and the value are alive, and of the sizes that the map was made with.
        unsafe {
            bpf(MAP_UPDATE_ELEM, &ElementAttributes { map: [self.fd() as u32, 0], key, value })
        }
        .map(drop)
    }

    pub(super) fn remove(&self, key: &[u8; N]) -> io::Result<()> {
        let element =
            ElementAttributes { map: [self.fd() as u32, 0], key: key.as_ptr() as u64, value: 0 };
        // SAFETY: the key is alive, and of the size that the map was made with.
        unsafe { bpf(MAP_DELETE_ELEM, &element) }.map(drop)
    }
}

#[repr(C)]
struct LoadAttributes {
    kind: u32,
    len: u32,
    instructions: u64,
    license: u64,
    log_level: u32,
    log_size: u32,
    log: u64,
    kernel_version: u32,
    flags: u32,
    name: [u8; 16],
    interface: u32,
    attach_type: u32,
}

/// Loads an XDP program. An error ends with the verifier's reason for rejecting it.
pub(super) fn load(program: &[Instruction]) -> io::Result<OwnedFd> {
    let mut log = vec![0; 1 << 16];
    let mut attributes = LoadAttributes {
        kind: PROG_TYPE_XDP,
        len: program.len() as u32,
        instructions: program.as_ptr() as u64,
        license: c"MIT OR Apache-2.0".as_ptr() as u64,
        log_level: 0,
        log_size: 0,
        log: 0,
        kernel_version: 0,
        flags: XDP_HAS_FRAGS,
        name: *b"amo\0\0\0\0\0\0\0\0\0\0\0\0\0",
        interface: 0,
        attach_type: ATTACH_XDP,
    };
    // SAFETY: the program and the licence outlive the call.
    unsafe { bpf_fd(PROG_LOAD, &attributes) }.or_else(|_| {
        (attributes.log_level, attributes.log_size) = (1, log.len() as u32);
        attributes.log = log.as_mut_ptr() as u64;
        // SAFETY: so does the log, which has that size.
        unsafe { bpf_fd(PROG_LOAD, &attributes) }.map_err(|error| {
            let log = CStr::from_bytes_until_nul(&log).unwrap_or_default().to_string_lossy();
            match log.lines().rfind(|line| !line.starts_with("processed ")) {
                Some(complaint) => io::Error::other(format!("{error}: {complaint}")),
                None => error,
            }
        })
    })
}

/// Attaches `program` for as long as the descriptor that this returns is open. A link never
/// displaces another program: that gives `EBUSY`, or `EEXIST` if it is in the other mode.
pub(super) fn attach(program: &OwnedFd, interface: u32, is_native: bool) -> io::Result<OwnedFd> {
    let mode = if is_native { XDP_FLAGS_DRV_MODE } else { XDP_FLAGS_SKB_MODE };
    // SAFETY: they are the program, the target, the type and the flags.
    unsafe { bpf_fd(LINK_CREATE, &[program.as_raw_fd() as u32, interface, ATTACH_XDP, mode]) }
}
