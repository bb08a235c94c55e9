//! The shared `libamo` at both ends, through the functions that a C program calls.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::ptr::null_mut;

use amo_bench_kit::{Client, Contact, End, Ends};
use anyhow::{Result, ensure};
use libloading::os::unix::Library;

use super::{Node, SERVICE, caller, calling_node, installed, serving_node};

pub(crate) const ENDS: Ends = Ends { serve, connect };
const FOREVER: i64 = -1;

type Handle = *mut c_void;

#[repr(C)]
struct Buffer {
    data: *const u8,
    len: usize,
    capacity: usize,
}

functions! {
    /// The functions of libamo, as `amo.h` declares them.
    Libamo {
        amo_last_message: fn() -> *const c_char,
        amo_options_new: fn() -> Handle,
        amo_options_set_socket: fn(Handle, *const c_char) -> c_int,
        amo_connect: fn(Handle, &mut Handle) -> c_int,
        amo_sender_open: fn(Handle, *const c_char, &mut Handle) -> c_int,
        amo_call: fn(Handle, *const u8, usize, i64, &mut Buffer) -> c_int,
        amo_listen: fn(Handle, *const c_char, &mut Handle) -> c_int,
        amo_recv: fn(Handle, i64, &mut Handle) -> c_int,
        amo_message_data: fn(Handle) -> *const u8,
        amo_message_len: fn(Handle) -> usize,
        amo_reply: fn(Handle, *const u8, usize) -> c_int,
    }
}

impl Libamo {
    fn open() -> Result<Self> {
        // SAFETY: this is libamo, which does nothing as it is loaded.
        unsafe { Self::find(Library::new(installed("libamo.so")?)?) }
    }

    fn check(&self, status: c_int) -> Result<()> {
        // SAFETY: the function returns a string that lives until the next failure.
        ensure!(status == 0, "{:?}", unsafe { CStr::from_ptr((self.amo_last_message)()) });
        Ok(())
    }

    /// Makes options for the node. Like the other handles here, they are never freed.
    fn options(&self, node: &Node) -> Result<Handle> {
        let socket = CString::new(node.socket()?.as_os_str().as_bytes())?;
        // SAFETY: the arguments are a live handle and a C string.
        unsafe {
            let options = (self.amo_options_new)();
            self.check((self.amo_options_set_socket)(options, socket.as_ptr())).map(|()| options)
        }
    }
}

fn serve(mut end: End) -> Result<()> {
    let c = Libamo::open()?;
    let (node, contact) = serving_node(&mut end)?;
    let (service, mut listener, mut message) = (CString::new(SERVICE)?, null_mut(), null_mut());
    // SAFETY: each handle is live where it is used, and a message's bytes live until its reply.
    unsafe {
        c.check((c.amo_listen)(c.options(&node)?, service.as_ptr(), &mut listener))?;
        let mut responder = end.ready(contact)?;
        loop {
            c.check((c.amo_recv)(listener, FOREVER, &mut message))?;
            let (data, len) = ((c.amo_message_data)(message), (c.amo_message_len)(message));
            let answer = responder.answer(std::slice::from_raw_parts(data, len));
            let answer = answer.unwrap_or_default();
            c.check((c.amo_reply)(message, answer.as_ptr(), answer.len()))?;
        }
    }
}

fn connect(end: &mut End, contact: Contact) -> Result<Box<dyn Client>> {
    let c = Libamo::open()?;
    let (node, address) = calling_node(end, &contact)?;
    let (address, mut client, mut sender) = (CString::new(address)?, null_mut(), null_mut());
    // SAFETY: the arguments are live handles and a C string.
    unsafe {
        c.check((c.amo_connect)(c.options(&node)?, &mut client))?;
        c.check((c.amo_sender_open)(client, address.as_ptr(), &mut sender))?;
    }
    let mut reply = Buffer { data: null_mut(), len: 0, capacity: 0 };
    // SAFETY: the sender is live, and a reply that is not empty has that many bytes.
    caller(Some(node), move |message, take| unsafe {
        c.check((c.amo_call)(sender, message.as_ptr(), message.len(), FOREVER, &mut reply))?;
        ensure!(reply.len > 0, "an answer came back empty");
        take(std::slice::from_raw_parts(reply.data, reply.len));
        Ok(())
    })
}
