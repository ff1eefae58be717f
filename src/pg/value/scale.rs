//! Where a value lies between two others, for the types that have a natural scale.

use pgrx::pg_sys::{self, Datum};
use pgrx::{FromDatum, IntoDatum};

use super::Value;
use crate::stats::Interpolation;

const LENGTH_WORD: usize = 4;
const MICROSECONDS_A_DAY: f64 = 86_400e6;

impl Value {
    /// How far this value lies from `lower` towards `upper`, from 0 to 1.
    pub fn share_of(&self, lower: &Self, upper: &Self) -> Option<f64> {
        let (offset, width) = if let Some(at) = self.kind.integer(self) {
            let from = i128::from(self.kind.integer(lower)?);
            ((i128::from(at) - from) as f64, (i128::from(self.kind.integer(upper)?) - from) as f64)
        } else if let Some(at) = self.number() {
            let from = lower.number()?;
            (at - from, upper.number()? - from)
        } else {
            let digits = Digits::spanning(lower, upper)?;
            let from = digits.number(lower.string()?);
            (digits.number(self.string()?) - from, digits.number(upper.string()?) - from)
        };
        (width > 0.0 && width.is_finite() && offset.is_finite()).then(|| (offset / width).clamp(0.0, 1.0))
    }

    /// A value strictly between the two, about `share` of the way.
    pub fn part_way(lower: &Self, upper: &Self, share: f64) -> Option<Self> {
        let kind = &lower.kind;
        let word = |word: i64| Self { kind: kind.clone(), datum: super::Datum::Word(word as usize) };
        let value = if let (Some(from), Some(to)) = (kind.integer(lower), kind.integer(upper)) {
            // Between a date or time and infinity lie numbers that are no valid value.
            let infinite = |end: i64| match kind.base() {
                pg_sys::DATEOID => end == i64::from(i32::MIN) || end == i64::from(i32::MAX),
                pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => end == i64::MIN || end == i64::MAX,
                _ => false,
            };
            let (width, finite) = (i128::from(to) - i128::from(from), !infinite(from) && !infinite(to));
            let step = (width > 1 && finite).then(|| ((width as f64 * share).round() as i128).clamp(1, width - 1))?;
            word((i128::from(from) + step) as i64)
        } else if let (Some(from), Some(to)) = (lower.number(), upper.number()) {
            lower.with_number(Some(from + (to - from) * share).filter(|number| number.is_finite())?)?
        } else {
            let digits = Digits::spanning(lower, upper)?;
            let (from, to) = (digits.number(lower.string()?), digits.number(upper.string()?));
            lower.with_string(&digits.string(lower.string()?, from + (to - from) * share))?
        };
        (*lower < value && value < *upper).then_some(value)
    }

    fn number(&self) -> Option<f64> {
        let datum = self.datum();
        // SAFETY: each arm reads the datum as the type that it has.
        unsafe {
            match self.kind.base() {
                pg_sys::FLOAT4OID => f32::from_datum(datum, false).map(f64::from),
                pg_sys::FLOAT8OID => f64::from_datum(datum, false),
                pg_sys::OIDOID => Some(f64::from(datum.value() as u32)),
                pg_sys::MONEYOID => i64::from_datum(datum, false).map(|cents| cents as f64),
                pg_sys::NUMERICOID => pgrx::direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(datum)]),
                pg_sys::INETOID | pg_sys::MACADDROID => {
                    Some(self.address()?.iter().fold(0.0, |number, byte| number * 256.0 + f64::from(*byte)))
                }
                pg_sys::INTERVALOID => {
                    let interval = *datum.cast_mut_ptr::<pg_sys::Interval>();
                    let days = f64::from(interval.month) * 30.0 + f64::from(interval.day);
                    Some(days * MICROSECONDS_A_DAY + interval.time as f64)
                }
                _ => None,
            }
        }
    }

    /// The value of this one's type that is nearest to a finite number.
    fn with_number(&self, number: f64) -> Option<Self> {
        if let Some(address) = self.address() {
            let head = &self.bytes()[..self.bytes().len() - address.len()];
            let bytes = [head, &(number as u64).to_be_bytes()[8 - address.len()..]].concat();
            return Some(Self { kind: self.kind.clone(), datum: super::Datum::copy_of(&bytes) });
        }
        let mut interval = pg_sys::Interval::default();
        // SAFETY: each arm makes a datum of the type, which lives until it has been copied.
        unsafe {
            let datum: Datum = match self.kind.base() {
                pg_sys::FLOAT4OID => (number as f32).into_datum()?,
                pg_sys::FLOAT8OID => number.into_datum()?,
                pg_sys::OIDOID => (number as u32).into(),
                pg_sys::MONEYOID => (number as i64).into_datum()?,
                pg_sys::NUMERICOID => {
                    pgrx::direct_function_call_as_datum(pg_sys::float8_numeric, &[number.into_datum()])?
                }
                pg_sys::INTERVALOID => {
                    interval.day = (number / MICROSECONDS_A_DAY) as i32;
                    interval.time = (number % MICROSECONDS_A_DAY) as i64;
                    (&raw const interval).into()
                }
                _ => return None,
            };
            Some(Self::from_datum(&self.kind, datum))
        }
    }

    /// The bytes of a MAC address, or of an IPv4 address after its family and the length of its mask.
    fn address(&self) -> Option<&[u8]> {
        match self.kind.base() {
            pg_sys::MACADDROID => Some(self.bytes()),
            pg_sys::INETOID => self.bytes().get(LENGTH_WORD + 2..).filter(|address| address.len() == 4),
            _ => None,
        }
    }

    fn is_text(&self) -> bool {
        matches!(self.kind.base(), pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID)
    }

    fn string(&self) -> Option<&[u8]> {
        match self.kind.base() {
            pg_sys::UUIDOID => Some(self.bytes()),
            base if base == pg_sys::BYTEAOID || self.is_text() => Some(&self.bytes()[LENGTH_WORD..]),
            _ => None,
        }
    }

    fn with_string(&self, string: &[u8]) -> Option<Self> {
        // Only ASCII is sure to be valid in the server's encoding.
        if self.is_text() && !string.iter().all(|byte| (b' '..=b'~').contains(byte)) {
            return None;
        }
        let mut bytes = string.to_vec();
        if self.kind.base() == pg_sys::UUIDOID {
            bytes.resize(self.bytes().len(), 0);
        } else {
            let mut header = 0u32;
            // SAFETY: writes a length word, and no more, to an aligned place of that size.
            unsafe { pgrx::set_varsize_4b((&raw mut header).cast(), (LENGTH_WORD + bytes.len()) as i32) };
            bytes.splice(..0, header.to_ne_bytes());
        }
        Some(Self { kind: self.kind.clone(), datum: super::Datum::copy_of(&bytes) })
    }
}

/// Reads the first bytes in which two strings differ as the digits of a fraction, much as the planner does.
struct Digits {
    prefix: usize,
    lowest: u8,
    highest: u8,
}

impl Digits {
    const COUNT: usize = 6;

    fn spanning(lower: &Value, upper: &Value) -> Option<Self> {
        let (a, b) = (lower.string()?, upper.string()?);
        let prefix = a.iter().zip(b).take_while(|(a, b)| a == b).count();
        if !lower.is_text() {
            return Some(Self { prefix, lowest: 0, highest: u8::MAX });
        }
        let bytes = || a.iter().chain(b).copied();
        let (mut lowest, mut highest) = (bytes().min()?, bytes().max()?);
        for (first, last) in [(b'A', b'Z'), (b'a', b'z'), (b'0', b'9')] {
            if lowest <= last && highest >= first {
                (lowest, highest) = (lowest.min(first), highest.max(last));
            }
        }
        Some(Self { prefix, lowest, highest })
    }

    fn base(&self) -> f64 {
        f64::from(self.highest - self.lowest) + 1.0
    }

    fn number(&self, string: &[u8]) -> f64 {
        let digit = |byte: &u8| f64::from((*byte).clamp(self.lowest, self.highest) - self.lowest);
        let digits = string.iter().skip(self.prefix).take(Self::COUNT);
        digits.rev().fold(0.0, |rest, byte| (digit(byte) + rest) / self.base())
    }

    fn string(&self, like: &[u8], mut number: f64) -> Vec<u8> {
        let mut string = like[..self.prefix].to_vec();
        for _ in 0..Self::COUNT {
            number *= self.base();
            string.push(self.lowest.saturating_add(number as u8));
            number = number.fract();
        }
        string
    }
}

impl crate::stats::Value for Value {
    fn share(&self, lower: &Self, upper: &Self) -> Option<f64> {
        self.share_of(lower, upper)
    }

    fn between(lower: &Self, upper: &Self, share: f64) -> Option<Self> {
        Self::part_way(lower, upper, share)
    }

    /// The planner has no scale for `uuid`, and one for strings that depends on the constant and the collation.
    fn interpolation(&self) -> Interpolation {
        match self.kind.base() {
            pg_sys::UUIDOID => Interpolation::None,
            _ if self.string().is_some() => Interpolation::Similar,
            _ => Interpolation::Same,
        }
    }

    fn stored_size(&self) -> usize {
        self.width().next_multiple_of(LENGTH_WORD)
    }
}
