//! Splits a stream of bytes into messages of one size.

/// The smallest buffer that a read is given.
const MIN_READ_LEN: usize = 256 << 10;

/// A receive buffer that keeps bytes until they make whole messages.
pub struct Frames {
    bytes: Vec<u8>,
    len: usize,
    size: usize,
}

impl Frames {
    /// An empty buffer for messages of `size` bytes.
    pub fn new(size: usize) -> Self {
        Self { bytes: Vec::new(), len: 0, size }
    }

    /// The free space for the next read.
    pub fn room(&mut self) -> &mut [u8] {
        self.bytes.resize(self.bytes.len().max(self.len + MIN_READ_LEN), 0);
        &mut self.bytes[self.len..]
    }

    /// Records that `len` bytes have been read into [`room`](Self::room).
    pub fn advance(&mut self, len: usize) {
        self.len += len;
    }

    /// Whether there is a whole message.
    pub fn has_one(&self) -> bool {
        self.len >= self.size
    }

    /// Passes each whole message to `each`, and removes it.
    pub fn drain(&mut self, each: impl FnMut(&[u8])) {
        if self.has_one() {
            let whole = self.len - self.len % self.size;
            self.bytes[..whole].chunks(self.size).for_each(each);
            self.bytes.copy_within(whole..self.len, 0);
            self.len -= whole;
        }
    }

    /// Drains the whole messages, and replaces `answers` with the answers to them.
    pub fn answer(&mut self, responder: &mut crate::Responder, answers: &mut Vec<u8>) {
        answers.clear();
        self.drain(|it| answers.extend_from_slice(responder.answer(it).unwrap_or_default()));
    }
}
