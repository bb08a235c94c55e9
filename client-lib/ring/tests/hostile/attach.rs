//! The attach protocol's two parsers, on any bytes.

use std::fmt::Debug;

use amo_ring::attach::{AttachError, MAX_REPLY, MAX_REQUEST, Reply, Request};
use amo_ring::{Memory, RingPair, Side, Up, VERSION};

type Decoded<T> = Result<Option<T>, AttachError>;

/// Bytes come in any pieces, so more of them must never change a verdict.
fn parse<T: PartialEq + Debug>(
    bytes: &[u8],
    limit: usize,
    decode: fn(&[u8]) -> Decoded<T>,
    encode: fn(&T) -> Vec<u8>,
) -> Option<T> {
    let whole = decode(bytes);
    for len in (0..bytes.len().min(16)).chain([bytes.len() / 2, bytes.len().saturating_sub(1)]) {
        let early = decode(&bytes[..len]);
        assert!(early == Ok(None) || early == whole, "{early:?} became {whole:?}");
    }
    assert!(whole != Ok(None) || bytes.len() < limit, "it would buffer without end");
    let value = whole.ok()??;
    assert_eq!(decode(&encode(&value)).unwrap().as_ref(), Some(&value));
    Some(value)
}

/// Returns whether they were a request, a reply, and a welcome whose memory could be used.
fn parse_both(bytes: &[u8]) -> [bool; 3] {
    let request = parse(bytes, MAX_REQUEST, Request::decode, Request::encode);
    let reply = parse(bytes, MAX_REPLY, Reply::decode, Reply::encode);
    let mut mapped = false;
    // Only the pages that are used take memory, so even the largest sizes may be tried.
    if let Some(Reply::Welcome { geometry, .. }) = reply
        && let Ok((memory, _)) = Memory::create(geometry)
    {
        let mut rings = RingPair::new(memory.into(), geometry.channels as usize - 1, Side::Daemon);
        assert!(rings.slot(geometry.slots).is_none());
        rings.slot(geometry.slots.wrapping_sub(1)).inspect(|slot| slot.reset());
        mapped = rings.write(Up::Close { slot: 0 }, &[1; 1024]).is_ok();
        assert!(mapped, "an empty ring has room");
    }
    [request.is_some(), reply.is_some(), mapped]
}

/// Tries the input as it is, in a frame, and as the sizes of a welcome. Returns how many requests,
/// replies and usable welcomes that gave.
pub(crate) fn run(input: &[u8]) -> [u64; 3] {
    let (&kind, body) = input.split_first().unwrap_or((&0, &[]));
    let frame = |kind, body: &[u8]| {
        [&[VERSION, kind][..], &(body.len() as u32).to_le_bytes(), body].concat()
    };
    // Powers of two and their neighbours lie on each side of every limit.
    let size = |&byte: &u8| {
        (1u32 << (byte % 32)).wrapping_add([0, 0, 0, 1, u32::MAX][usize::from(byte / 52)])
    };
    let sizes: Vec<_> = body.iter().take(6).map(size).flat_map(u32::to_le_bytes).collect();
    let parsed = [input, &frame(kind, body), &frame(1, &sizes)].map(parse_both);
    [0, 1, 2].map(|index| parsed.iter().filter(|reached| reached[index]).count() as u64)
}
