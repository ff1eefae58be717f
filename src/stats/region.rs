//! The part of a column that a measurement covers.

use std::cmp::Ordering;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Region<V> {
    Nulls,
    Range(Bound<V>, Bound<V>),
}

/// A place between values, so that bounds of every kind compare with each other.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Edge<'a, V> {
    First,
    /// Just before the value, or just after it if true.
    At(&'a V, bool),
    Last,
}

fn start<V>(bound: &Bound<V>) -> Edge<'_, V> {
    match bound {
        Unbounded => Edge::First,
        Included(value) => Edge::At(value, false),
        Excluded(value) => Edge::At(value, true),
    }
}

fn end<V>(bound: &Bound<V>) -> Edge<'_, V> {
    match bound {
        Unbounded => Edge::Last,
        Included(value) => Edge::At(value, true),
        Excluded(value) => Edge::At(value, false),
    }
}

impl<V> Region<V> {
    pub fn not_null() -> Self {
        Self::Range(Unbounded, Unbounded)
    }

    pub fn map<W>(&self, mut convert: impl FnMut(&V) -> W) -> Region<W> {
        match self {
            Self::Nulls => Region::Nulls,
            Self::Range(lower, upper) => Region::Range(lower.as_ref().map(&mut convert), upper.as_ref().map(convert)),
        }
    }
}

impl<V: Clone + Ord> Region<V> {
    pub fn point(value: V) -> Self {
        Self::Range(Included(value.clone()), Included(value))
    }

    pub fn as_point(&self) -> Option<&V> {
        match self {
            Self::Range(Included(lower), Included(upper)) if lower == upper => Some(lower),
            _ => None,
        }
    }

    /// `None` is NULL.
    pub fn contains(&self, value: Option<&V>) -> bool {
        match (self, value) {
            (Self::Range(lower, upper), Some(value)) => {
                start(lower) <= Edge::At(value, false) && Edge::At(value, true) <= end(upper)
            }
            (Self::Nulls, None) => true,
            _ => false,
        }
    }

    /// Whether all of `other` lies in this region.
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Range(lower, upper), Self::Range(from, to)) => start(lower) <= start(from) && end(to) <= end(upper),
            (Self::Nulls, Self::Nulls) => true,
            _ => false,
        }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Range(lower, upper), Self::Range(from, to)) => {
                start(lower).max(start(from)) < end(upper).min(end(to))
            }
            (Self::Nulls, Self::Nulls) => true,
            _ => false,
        }
    }

    /// Whether the bounds leave no room, as in `[5, 5)` or `[7, 3]`.
    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Range(lower, upper) if start(lower) >= end(upper))
    }

    /// Whether a value lies in one of the regions of a [`Self::union`].
    pub fn any_contains(union: &[Self], value: &V) -> bool {
        let is_below = |region: &Self| matches!(region, Self::Range(_, upper) if end(upper) <= Edge::At(value, false));
        union.get(union.partition_point(is_below)).is_some_and(|region| region.contains(Some(value)))
    }

    /// The same rows as the fewest regions, in order, with NULLs last.
    pub fn union(regions: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut regions: Vec<Self> = regions.into_iter().filter(|region| !region.is_empty()).collect();
        regions.sort_by(|a, b| match (a, b) {
            (Self::Range(a, _), Self::Range(b, _)) => start(a).cmp(&start(b)),
            (Self::Nulls, Self::Nulls) => Ordering::Equal,
            (Self::Nulls, _) => Ordering::Greater,
            (_, Self::Nulls) => Ordering::Less,
        });
        regions.dedup_by(|next, kept| match (kept, next) {
            (Self::Range(_, upper), Self::Range(from, to)) if start(from) <= end(upper) => {
                if end(to) > end(upper) {
                    *upper = to.clone();
                }
                true
            }
            (kept, _) => matches!(kept, Self::Nulls),
        });
        regions
    }
}
