//! The memory that replies come in.

use std::ffi::c_void;
use std::mem::ManuallyDrop;

/// A reply. Set all of it to zero at first, use it for any number of calls, and give it to
/// `amo_buffer_free` at the end. Only the library may change its fields.
#[repr(C)]
pub struct amo_buffer {
    /// The bytes, which no zero follows. It may be NULL if there are none.
    pub data: *mut u8,
    /// How many there are. It is 0 after any outcome but AMO_OK.
    pub len: usize,
    /// How many there is room for.
    pub capacity: usize,
}

impl amo_buffer {
    #[inline]
    pub(crate) fn take(&mut self) -> Vec<u8> {
        let empty = Self { data: std::ptr::null_mut(), len: 0, capacity: 0 };
        let Self { data, capacity, .. } = std::mem::replace(self, empty);
        if data.is_null() {
            return Vec::new();
        }
        // SAFETY: only `put` sets the fields, to those of a vector that it forgets.
        unsafe { Vec::from_raw_parts(data, 0, capacity) }
    }

    #[inline]
    pub(crate) fn put(&mut self, bytes: Vec<u8>) {
        drop(self.take());
        if bytes.capacity() > 0 {
            let mut bytes = ManuallyDrop::new(bytes);
            *self = Self { data: bytes.as_mut_ptr(), len: bytes.len(), capacity: bytes.capacity() };
        }
    }

    /// Whether `data` lies in its memory, as when a reply is sent on.
    #[inline]
    pub(crate) fn contains(&self, data: *const c_void) -> bool {
        data.addr().wrapping_sub(self.data.addr()) < self.capacity
    }
}

/// Puts an outcome's reply, or none, in a buffer that the caller may leave out.
pub(crate) fn store_reply(
    outcome: amo::Outcome<Vec<u8>>,
    reply: Option<&mut amo_buffer>,
) -> Result<(), amo::Failure> {
    let mut result = outcome.into_result();
    if let Some(reply) = reply {
        reply.put(result.as_mut().map(std::mem::take).unwrap_or_default());
    }
    result.map(drop)
}

/// Frees a buffer's memory, and sets its fields to zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_buffer_free(buffer: Option<&mut amo_buffer>) {
    drop(buffer.map(amo_buffer::take));
}
