//! Decodes private copies of nbtree pages, versions 2 to 4, trusting no offset or length in them.
//!
//! The layouts are those of bufpage.h, itemid.h, itup.h and nbtree.h, and the same in PostgreSQL 15 to 18.

use std::mem::offset_of;
use std::rc::Rc;

use pgrx::pg_sys::{self, ItemIdData, PageHeaderData};

use super::block::{Block, Decoded, PAGE_SIZE};
use super::tuple::{Layout, Tuple};
use crate::stats::btree::{Child, Content, Entry, Page, Root};

const HEADER_SIZE: usize = offset_of!(PageHeaderData, pd_linp);

// BTPageOpaqueData, at the page's end.
const SPECIAL: usize = PAGE_SIZE - 16;
const RIGHT_LINK: usize = SPECIAL + 4;
const LEVEL: usize = SPECIAL + 8;
const FLAGS: usize = SPECIAL + 12;
const LEAF: u16 = 1;
const DELETED: u16 = 1 << 2;
const META: u16 = 1 << 3;
const HALF_DEAD: u16 = 1 << 4;

// BTMetaPageData, after the header of block 0.
const MAGIC: usize = HEADER_SIZE;
const VERSION: usize = HEADER_SIZE + 4;
const FAST_ROOT: usize = HEADER_SIZE + 16;
const FAST_LEVEL: usize = HEADER_SIZE + 20;
const BTREE_MAGIC: u32 = 0x05_3162;
/// Far above the height of any real tree.
const MAX_LEVEL: u32 = 255;

pub struct Meta {
    pub root: Option<Root>,
    /// From version 4 on, a pivot says how far the keys on its two sides agree.
    pub truncates_pivots: bool,
}

impl Block {
    pub fn meta(&self) -> Decoded<Meta> {
        if self.flags()? & META == 0 || self.u32_at(MAGIC) != BTREE_MAGIC {
            return Err("is not a B-tree metapage");
        }
        let (version, level) = (self.u32_at(VERSION), self.u32_at(FAST_LEVEL));
        if !(2..=4).contains(&version) {
            return Err("names an unknown B-tree version");
        }
        if level > MAX_LEVEL {
            return Err("names an impossible height");
        }
        Ok(Meta { root: self.link_at(FAST_ROOT).map(|block| Root { block, level }), truncates_pivots: version == 4 })
    }

    /// Leaves out the entries marked LP_DEAD, which only a standby could not trust.
    pub fn decode(self: &Rc<Self>, layout: &Layout) -> Decoded<Page<Tuple>> {
        let (flags, level, right) = (self.flags()?, self.u32_at(LEVEL), self.link_at(RIGHT_LINK));
        if flags & (DELETED | HALF_DEAD) != 0 {
            right.ok_or("is deleted but has no right sibling")?;
            return Ok(Page { content: Content::Removed, high_key: None, right });
        }
        if flags & META != 0 || (flags & LEAF != 0) != (level == 0) {
            return Err("has flags that do not fit its level");
        }
        let mut items = self.items()?.into_iter();
        let high_key = match right {
            Some(_) => Some(Tuple::pivot(self, items.next().ok_or("has no high key")?.at, layout)?),
            None => None,
        };
        let content = if level == 0 {
            let entries = items.filter(|item| !item.dead).map(|item| {
                let (key, rows) = Tuple::entry(self, item.at, layout)?;
                Ok(Entry { key, rows })
            });
            Content::Leaf(entries.collect::<Decoded<_>>()?)
        } else if items.len() == 0 {
            return Err("is an inner page without children");
        } else {
            let children = items.enumerate().map(|(i, item)| {
                // The first key counts as minus infinity, whatever is stored.
                let lower = (i > 0).then(|| Tuple::pivot(self, item.at, layout)).transpose()?;
                Ok(Child { lower, block: self.row_at(item.at).block })
            });
            Content::Inner { level, children: children.collect::<Decoded<_>>()? }
        };
        Ok(Page { content, high_key, right })
    }

    fn link_at(&self, at: usize) -> Option<u32> {
        Some(self.u32_at(at)).filter(|&block| block != 0)
    }

    fn flags(&self) -> Decoded<u16> {
        if usize::from(self.u16_at(offset_of!(PageHeaderData, pd_special))) != SPECIAL {
            return Err("is not a B-tree page");
        }
        Ok(self.u16_at(FLAGS))
    }

    /// The page's tuples. Each lies within the page and is as long as it says.
    fn items(&self) -> Decoded<Vec<Item>> {
        let lower = usize::from(self.u16_at(offset_of!(PageHeaderData, pd_lower)));
        let upper = usize::from(self.u16_at(offset_of!(PageHeaderData, pd_upper)));
        if !(HEADER_SIZE <= lower && lower <= upper && upper <= SPECIAL) {
            return Err("has an invalid header");
        }
        let mut room = SPECIAL - upper;
        let pointers = self.0[HEADER_SIZE..lower].as_chunks::<{ size_of::<ItemIdData>() }>().0;
        let items = pointers.iter().map(|&bytes| {
            let pointer = ItemIdData { _bitfield_1: pg_sys::__BindgenBitfieldUnit::new(bytes), ..Default::default() };
            let (at, length) = (pointer.lp_off() as usize, pointer.lp_len() as usize);
            room = room.checked_sub(length).ok_or("has more tuples than fit")?;
            let inside = at >= upper && at + length <= SPECIAL && at.is_multiple_of(pg_sys::MAXIMUM_ALIGNOF as usize);
            if !inside || length < size_of::<pg_sys::IndexTupleData>() || self.tuple_size(at) != length {
                return Err("has an invalid line pointer");
            }
            Ok(Item { at, dead: pointer.lp_flags() == pg_sys::LP_DEAD })
        });
        items.collect()
    }
}

struct Item {
    at: usize,
    dead: bool,
}

#[cfg(test)]
mod tests {
    use super::super::tuple::Storage;
    use super::*;

    const TUPLES: usize = 20;
    const TUPLE_SIZE: usize = 16;
    const UPPER: usize = SPECIAL - TUPLES * TUPLE_SIZE;

    /// The last leaf of an index on an integer and a text.
    fn leaf() -> Block {
        let mut page = [0; PAGE_SIZE];
        let mut put = |at: usize, bytes: &[u8]| page[at..at + bytes.len()].copy_from_slice(bytes);
        let header = [HEADER_SIZE + 4 * TUPLES, UPPER, SPECIAL].map(|offset| (offset as u16).to_ne_bytes());
        put(offset_of!(PageHeaderData, pd_lower), header.as_flattened());
        put(FLAGS, &LEAF.to_ne_bytes());
        for (n, at) in (UPPER..SPECIAL).step_by(TUPLE_SIZE).enumerate() {
            put(HEADER_SIZE + 4 * n, &((at | 1 << 15 | TUPLE_SIZE << 17) as u32).to_ne_bytes());
            put(at, &[0, 0, 0, 0, 1, 0, TUPLE_SIZE as u8, 0, n as u8, 0, 0, 0, 9, b'a', b'b', b'c']);
        }
        Block(page)
    }

    #[test]
    #[cfg(target_endian = "little")]
    fn a_damaged_page_is_decoded_within_its_bounds_or_refused() {
        let columns = [4, -1].map(|length| Storage { length, alignment: 4 }).into();
        let layout = Layout { columns, truncates_pivots: true };
        let intact = Rc::new(leaf()).decode(&layout).map(|page| page.content);
        assert!(matches!(intact, Ok(Content::Leaf(entries)) if entries.len() == TUPLES));

        let mut rng = fastrand::Rng::with_seed(1);
        let refusals = (0..5000).filter_map(|_| {
            let mut page = leaf();
            for _ in 0..rng.u8(1..4) {
                let used = [0..HEADER_SIZE + 4 * TUPLES, UPPER..SPECIAL, SPECIAL..PAGE_SIZE][rng.usize(..3)].clone();
                page.0[rng.usize(used)] = rng.u8(..);
            }
            Rc::new(page).decode(&layout).err()
        });
        let kinds: std::collections::BTreeSet<_> = refusals.collect();
        assert!(kinds.len() >= 8, "{kinds:?}");
    }
}
