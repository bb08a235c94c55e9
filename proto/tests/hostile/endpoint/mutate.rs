//! Ways to make a hostile datagram from a true one. Starting from the truth gets it past the link
//! ids and incarnation numbers, which no search would guess.

use amo_proto::wire::Header;
use arbitrary::{Result, Unstructured};

fn arbitrary_bytes<'a>(input: &mut Unstructured<'a>, most: usize) -> Result<&'a [u8]> {
    let len = input.int_in_range(0..=most)?;
    input.bytes(len.min(input.len()))
}

fn frame(kind: u8, fields: &[u8]) -> Vec<u8> {
    [&[0x80 | kind][..], &(fields.len() as u16).to_le_bytes(), fields].concat()
}

pub(super) fn mutate(datagram: &mut Vec<u8>, input: &mut Unstructured<'_>) -> Result<()> {
    // The fields that steer the protocol are near the front.
    let at = input.int_in_range(0..=datagram.len().min(160))?;
    let after_header = datagram.len().min(Header::SIZE);
    let mut overwrite = |bytes: &[u8]| {
        datagram[at..].iter_mut().zip(bytes).for_each(|(byte, new)| *byte = *new);
    };
    match input.int_in_range(0..=7)? {
        0 => overwrite(arbitrary_bytes(input, 10)?),
        1 => overwrite(&vec![*input.choose(&[0, 0xff])?; input.int_in_range(1..=10)?]),
        2 => {
            let change = *input.choose(&[1, 2, 3, 4, 8, 0x80, 0xfe, 0xff])?;
            datagram.get_mut(at).into_iter().for_each(|byte| *byte = byte.wrapping_add(change));
        }
        3 => datagram.truncate(at),
        4 => drop(datagram.splice(at.., arbitrary_bytes(input, 100)?.iter().copied())),
        5 => datagram.extend_from_within(after_header..datagram.len().min(20_000)),
        6 => {
            let frame = frame(input.int_in_range(0..=6)?, arbitrary_bytes(input, 12)?);
            datagram.splice(after_header..after_header, frame);
        }
        _ => {
            // Resend the datagram's chunks as fragments.
            let chunks = datagram.split_off(after_header);
            let parts = chunks.chunks(chunks.len() / input.int_in_range(1..=3)? + 1);
            for (index, part) in parts.clone().enumerate() {
                let place = [index as u8, parts.len() as u8];
                datagram.extend(frame(5, &[&[7; 8][..], &place, part].concat()));
            }
        }
    }
    Ok(())
}
