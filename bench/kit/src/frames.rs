//! Messages of one size, cut from a stream of bytes.

/// The least room that a read is given.
const READ: usize = 256 << 10;

/// What has been read, until it makes whole messages.
pub struct Frames {
    bytes: Vec<u8>,
    len: usize,
    size: usize,
}

impl Frames {
    /// For messages of `size` bytes.
    pub fn new(size: usize) -> Self {
        Self { bytes: Vec::new(), len: 0, size }
    }

    /// Where the next read goes.
    pub fn room(&mut self) -> &mut [u8] {
        self.bytes.resize(self.bytes.len().max(self.len + READ), 0);
        &mut self.bytes[self.len..]
    }

    /// So many bytes have been read into the room.
    pub fn advance(&mut self, len: usize) {
        self.len += len;
    }

    /// Whether there is a whole message.
    pub fn has_one(&self) -> bool {
        self.len >= self.size
    }

    /// Hands over each whole message.
    pub fn drain(&mut self, each: impl FnMut(&[u8])) {
        if self.has_one() {
            let whole = self.len - self.len % self.size;
            self.bytes[..whole].chunks(self.size).for_each(each);
            self.bytes.copy_within(whole..self.len, 0);
            self.len -= whole;
        }
    }

    /// Replaces `answers` with those to each whole message.
    pub fn answer(&mut self, responder: &mut crate::Responder, answers: &mut Vec<u8>) {
        answers.clear();
        self.drain(|it| answers.extend_from_slice(responder.answer(it).unwrap_or_default()));
    }
}
