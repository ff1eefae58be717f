//! Copies of whole rows as the heap stores them, taken apart without running any type's code.

use pgrx::pg_sys::{self, Datum};

use super::Row;
use crate::pg::Relation;
use crate::pg::relation::attribute;
use crate::stats::rows::{Cell, mix};

/// No row is wider unless it has to be, so this keeps nearly every value that the server left in its row as it came.
const WIDEST_KEPT: usize = 2048;

pub struct Image {
    words: Box<[u64]>,
    length: u32,
}

impl Row<'_> {
    pub fn image(&self) -> Image {
        // SAFETY: the tuple's page is pinned. Others may set hint bits meanwhile, which nobody reads from the copy.
        let bytes = unsafe { std::slice::from_raw_parts(self.tuple.t_data.cast::<u8>(), self.tuple.t_len as usize) };
        let mut words = Vec::new();
        fill(&mut words, bytes);
        Image { words: words.into(), length: self.tuple.t_len }
    }
}

impl Image {
    pub fn bytes(&self) -> usize {
        self.length as usize
    }
}

fn fill(words: &mut Vec<u64>, bytes: &[u8]) {
    let (whole, rest) = bytes.as_chunks();
    words.clear();
    words.reserve_exact(bytes.len().div_ceil(8));
    words.extend(whole.iter().map(|word| u64::from_ne_bytes(*word)));
    if !rest.is_empty() {
        words.push(u64::from_ne_bytes(std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0))));
    }
}

/// How a type's values are passed.
#[derive(Clone, Copy)]
pub struct Form {
    pub(in crate::pg) length: i16,
    pub(in crate::pg) by_value: bool,
}

impl Form {
    pub(in crate::pg) fn of(sql_type: pg_sys::Oid) -> Self {
        let mut form = Self { length: 0, by_value: false };
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::get_typlenbyval(sql_type, &mut form.length, &mut form.by_value) };
        form
    }

    /// The value in `words`, unless it is compressed, stored elsewhere or too wide. One of variable length always gets
    /// the long header, so that equal contents have equal words.
    ///
    /// # Safety
    /// The datum is of this form.
    pub(in crate::pg) unsafe fn cell(self, datum: Option<Datum>, words: &mut Vec<u64>) -> Cell<'_> {
        let Some(datum) = datum else { return Cell::Null };
        if self.by_value {
            words.clear();
            words.push(datum.value() as u64);
            return Cell::Value(words);
        }
        let start = datum.cast_mut_ptr::<pg_sys::varlena>();
        // SAFETY: the caller's promise. A value of variable length begins with a header that says which kind it is.
        unsafe {
            let is_plain =
                || pgrx::varatt_is_4b_u(start) || (pgrx::varatt_is_1b(start) && !pgrx::varatt_is_1b_e(start));
            let (header, contents, length) = match self.length {
                1.. => (0, start.cast::<u8>().cast_const(), self.length as usize),
                -1 if is_plain() => (pg_sys::VARHDRSZ, pgrx::vardata_any(start).cast(), pgrx::varsize_any_exhdr(start)),
                _ => return Cell::Wide,
            };
            if length > WIDEST_KEPT {
                return Cell::Wide;
            }
            words.clear();
            words.resize((header + length).div_ceil(8), 0);
            words.as_mut_ptr().cast::<u8>().add(header).copy_from_nonoverlapping(contents, length);
            if header > 0 {
                pgrx::set_varsize_4b(words.as_mut_ptr().cast(), (header + length) as i32);
            }
        }
        Cell::Value(words)
    }

    /// The reverse of [`Self::cell`]. It points into the words.
    #[inline]
    pub(in crate::pg) fn datum(self, words: &[u64]) -> Datum {
        if self.by_value { Datum::from(words[0]) } else { Datum::from(words.as_ptr()) }
    }
}

impl Relation {
    fn attributes(&self) -> impl Iterator<Item = &pg_sys::FormData_pg_attribute> {
        // SAFETY: the descriptor of an open, locked relation does not change.
        unsafe {
            let descriptor = (*self.raw()).rd_att;
            (0..(*descriptor).natts as usize).map(move |at| attribute(descriptor, at))
        }
    }

    /// Of each column, dropped ones included.
    pub fn forms(&self) -> Vec<Form> {
        self.attributes().map(|column| Form { length: column.attlen, by_value: column.attbyval }).collect()
    }

    /// Changes when a column is added, dropped or given another type, and with TRUNCATE or a rewrite.
    pub fn layout(&self) -> u64 {
        let types =
            self.attributes().map(|column| u64::from(column.atttypid.to_u32()) << 16 | u64::from(column.attlen as u16));
        types.fold(self.file().to_u32().into(), mix)
    }

    /// Hands `visit` each row's cells in these columns, with their positions in that list. The images must be of this
    /// table's rows.
    pub fn take_apart<'a>(
        &self,
        images: impl Iterator<Item = &'a Image>,
        columns: &[i16],
        mut visit: impl FnMut(usize, Cell),
    ) {
        let (forms, dropped): (_, Vec<bool>) =
            (self.forms(), self.attributes().map(|column| column.attisdropped).collect());
        let (mut values, mut nulls, mut words) =
            (vec![Datum::null(); forms.len()], vec![true; forms.len()], Vec::new());
        for image in images {
            pgrx::check_for_interrupts!();
            let t_data = image.words.as_ptr().cast_mut().cast();
            let mut tuple = pg_sys::HeapTupleData { t_len: image.length, t_data, ..Default::default() };
            // SAFETY: the copy is aligned and only read. There is room for each column, which is of its form.
            unsafe {
                pg_sys::heap_deform_tuple(&mut tuple, (*self.raw()).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
                for (position, at) in columns.iter().map(|column| *column as usize - 1).enumerate() {
                    visit(position, forms[at].cell((!nulls[at] && !dropped[at]).then_some(values[at]), &mut words));
                }
            }
        }
    }
}
