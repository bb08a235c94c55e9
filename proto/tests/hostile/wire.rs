//! The parsers of datagrams and of streams, on any bytes.

use amo_proto::wire::{Chunks, Frame, Head, Header, MAX_SERVICE, Record, VERSION, WireError};

/// Returns how many frames and chunks the payload of a datagram has.
fn payload(mut bytes: &[u8]) -> [u64; 2] {
    let mut reached = [0; 2];
    loop {
        let before = bytes.len();
        match Frame::take(&mut bytes) {
            Ok(Some(Frame::Fragment(part))) => assert!(part.index < part.count),
            Ok(Some(_)) => {}
            Ok(None) => break,
            Err(_) => return reached,
        }
        assert!(bytes.len() < before);
        reached[0] += 1;
    }
    for (count, chunk) in Chunks(bytes).enumerate() {
        assert!(count < bytes.len(), "the chunks never end");
        let Ok(chunk) = chunk else { continue };
        if let Head::Cr(request) = chunk.head {
            assert!(request.service.len() <= MAX_SERVICE);
        }
        assert!(chunk.body.segment.is_none_or(|segment| !segment.payload.is_empty()));
        assert!(chunk.body.ack.is_none_or(|ack| ack.blocks().count() < bytes.len()));
        reached[1] += 1;
    }
    reached
}

/// A stream comes in any pieces, so a record's prefix must ask for more and its sequel not matter.
fn records(mut bytes: &[u8]) -> u64 {
    let mut count = 0;
    while let Ok((record, size)) = Record::parse(bytes) {
        assert_eq!(Record::parse(&bytes[..size]), Ok((record, size)));
        assert_eq!(Record::parse(&bytes[..size - 1]), Err(WireError::Truncated));
        (bytes, count) = (&bytes[size..], count + 1);
    }
    count
}

/// Returns how many headers, frames, chunks and records the input gave.
pub(crate) fn run(input: &[u8]) -> [u64; 4] {
    let header = Header::parse(input);
    if let Ok((_, _, rest)) = header {
        assert_eq!((input[0], rest), (VERSION, &input[Header::SIZE..]));
    }
    let [frames, chunks] = payload(input);
    [header.is_ok().into(), frames, chunks, records(input)]
}
