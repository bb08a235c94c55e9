//! A case: one kind of traffic over one kind of network.

use std::fmt;

use amo_bench_kit::{Load, Pattern};

/// The conditions under which systems are compared. Each case is one table of the results.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Case {
    pub(crate) load: Load,
    /// The percentage of packets that is dropped, each way.
    pub(crate) loss: f64,
}

impl Case {
    pub(crate) const fn new(pattern: Pattern, size: usize) -> Self {
        Self { load: Load { pattern, size, senders: 1 }, loss: 0.0 }
    }

    pub(crate) const fn senders(self, senders: usize) -> Self {
        Self { load: Load { senders, ..self.load }, ..self }
    }

    pub(crate) const fn loss(self, loss: f64) -> Self {
        Self { loss, ..self }
    }

    /// The case's name, in a form that fits a file name or a tag.
    pub(crate) fn slug(&self) -> String {
        let name = self.to_string().to_lowercase();
        let words = name.split(|c: char| !c.is_ascii_alphanumeric() && c != '.');
        words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-")
    }
}

const UNITS: [(&str, u32); 3] = [("MiB", 20), ("KiB", 10), ("B", 0)];

/// Reads `64`, `64B`, `4KiB` or `1MiB`.
pub(crate) fn parse_size(text: &str) -> Result<usize, String> {
    let split = UNITS.iter().find_map(|&(unit, shift)| Some((text.strip_suffix(unit)?, shift)));
    let (digits, shift) = split.unwrap_or((text, 0));
    let size = digits.parse::<usize>().ok().and_then(|count| count.checked_mul(1 << shift));
    size.ok_or("write a size such as 64, 4KiB or 1MiB".into())
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Load { pattern, size, senders } = self.load;
        let unit = UNITS.into_iter().find(|&(_, shift)| size.trailing_zeros() >= shift);
        let (unit, shift) = unit.expect("any size is a whole number of bytes");
        write!(f, "{} {unit} ", size >> shift)?;
        match pattern {
            Pattern::Call => f.write_str("call"),
            Pattern::Paced(rate) => write!(f, "call, {rate} a second"),
            Pattern::Connect => f.write_str("call on a new connection"),
            Pattern::Stream => f.write_str("stream"),
            Pattern::Hold => f.write_str("call, then idle"),
            Pattern::Visit(total) => return write!(f, "call from each of {total} passing senders"),
        }?;
        if senders > 1 {
            write!(f, ", {senders} senders")?;
        }
        if self.loss > 0.0 {
            write!(f, ", {}% loss", self.loss)?;
        }
        Ok(())
    }
}
