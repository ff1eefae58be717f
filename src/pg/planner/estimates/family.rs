//! The partitions or children that a query reads for a parent.

use pgrx::pg_sys::{self, AppendRelInfo, Node, NodeTag, PlannerInfo, RelOptInfo};

use super::{Scan, level};
use crate::pg::nodes;

/// Planning must not take a sample of each of thousands.
const MOST_CHILDREN: usize = 64;

#[derive(Default)]
pub struct Family {
    pub children: Vec<Child>,
    /// Those that the planner expects from the children that cannot be sampled, such as foreign tables.
    pub other_rows: f64,
}

pub struct Child {
    pub scan: Scan,
    /// Its number for each of the parent's columns, from the first.
    pub columns: Vec<Option<i16>>,
}

/// Those of one level that pruning has left.
///
/// # Safety
/// `rel` is a relation of `root` whose children have their sizes.
pub(super) unsafe fn children<'a>(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
) -> impl Iterator<Item = (&'a AppendRelInfo, *mut RelOptInfo)> {
    // SAFETY: the caller's promise. The array has a place for each child.
    unsafe {
        let links = nodes::items::<AppendRelInfo>((*root).append_rel_list).iter().map(|link| &**link);
        links
            .filter(move |link| link.parent_relid == (*rel).relid)
            .map(move |link| (link, *(*root).simple_rel_array.add(link.child_relid as usize)))
            .filter(|(_, child)| !child.is_null() && !pg_sys::is_dummy_rel(*child))
    }
}

/// A parent's paths have the corrected rows of its children already, but its joins start from its own figure.
#[cold]
pub(super) unsafe fn add_up_children(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: the arguments are those of the hook.
    unsafe {
        if level::find(root).is_some_and(|level| level.corrected.get()) && (*rel).rows > 0.0 {
            (*rel).rows = pg_sys::clamp_row_est(children(root, rel).map(|(_, child)| (*child).rows).sum());
            (*rel).tuples = (*rel).tuples.max((*rel).rows);
        }
    }
}

impl Scan {
    pub fn is_parent(&self) -> bool {
        // SAFETY: the array has an entry for each relation.
        unsafe { (**(*self.root).simple_rte_array.add((*self.rel).relid as usize)).inh }
    }

    /// Of all levels. None if they are too many.
    pub fn family(&self) -> Option<Family> {
        let mut family = Family::default();
        // SAFETY: the children have their paths before the parent does. A link's list has an expression or NULL for
        // each of the parent's columns, and the cast follows the tag.
        unsafe {
            let mut parents = vec![(self.rel, (1..=(*self.rel).max_attr).map(Some).collect::<Vec<_>>())];
            while let Some((parent, numbers)) = parents.pop() {
                for (link, child) in children(self.root, parent) {
                    let translated = |number: &Option<i16>| {
                        let node = *nodes::items::<Node>(link.translated_vars).get((*number)? as usize - 1)?;
                        (!node.is_null() && nodes::tag(node) == NodeTag::T_Var)
                            .then(|| (*node.cast::<pg_sys::Var>()).varattno)
                    };
                    let columns = numbers.iter().map(translated).collect();
                    match Self::of(self.root, child) {
                        Some(scan) if scan.is_parent() => parents.push((child, columns)),
                        Some(scan) => family.children.push(Child { scan, columns }),
                        None => family.other_rows += (*child).rows,
                    }
                    if family.children.len() > MOST_CHILDREN {
                        return None;
                    }
                }
            }
        }
        Some(family)
    }

    /// The share of its family that the table is, if all children of a parent count alike. Pruning has no say.
    pub fn family_share(&self) -> f64 {
        // SAFETY: the array is null, or has an entry for each relation, which is null unless that is a child.
        unsafe {
            let (links, mut share, mut at) = ((*self.root).append_rel_array, 1.0, (*self.rel).relid as usize);
            while let Some(link) = (!links.is_null()).then(|| (*links.add(at)).as_ref()).flatten() {
                at = link.parent_relid as usize;
                let Some(parent) = (*(*self.root).simple_rel_array.add(at)).as_ref() else { break };
                let all = nodes::items::<AppendRelInfo>((*self.root).append_rel_list).iter();
                share /= match parent.nparts {
                    // The tables of a UNION ALL are no family.
                    _ if parent.rtekind != pg_sys::RTEKind::RTE_RELATION => 1.0,
                    1.. => parent.nparts.into(),
                    _ => all.filter(|other| (***other).parent_relid == link.parent_relid).count() as f64,
                };
            }
            share
        }
    }
}
