//! A plan's description in words.

use super::tree::{Grouping, Implied, JoinKind, JoinMethod, Node, Operation, PlanTree, ScanMethod, Split, Stage};

impl PlanTree {
    /// As EXPLAIN would show it, but without conditions, which hold constants. `name` gives a table's or an index's.
    pub fn text(&self, name: impl Fn(u32) -> String, with_rows: bool) -> String {
        let line = |(at, node): (usize, &Node)| {
            let depth = usize::from(node.depth);
            let start = match (at, depth) {
                (0, _) => String::new(),
                (_, 0) => "SubPlan: ".into(),
                _ => format!("{}->  ", " ".repeat(6 * depth.min(100) - 4)),
            };
            let rows = if with_rows && node.rows > 0.0 { format!("  (rows={:.0})", node.rows) } else { String::new() };
            format!("{start}{}{}{rows}", if node.is_parallel { "Parallel " } else { "" }, self.heading(node, &name))
        };
        self.nodes.iter().enumerate().map(line).collect::<Vec<_>>().join("\n")
    }

    fn heading(&self, node: &Node, name: impl Fn(u32) -> String) -> String {
        let alias = node.key.and_then(|key| self.aliases.get(&key.0));
        match node.operation {
            Operation::Scan { method, table, index, is_backward } => {
                let method = match method {
                    ScanMethod::Sequential => "Seq Scan",
                    ScanMethod::Index => "Index Scan",
                    ScanMethod::IndexOnly => "Index Only Scan",
                    ScanMethod::Bitmap => "Bitmap Heap Scan",
                };
                let using = index.map(|index| format!(" using {}", name(index))).unwrap_or_default();
                let alias = alias.map(|alias| format!(" {alias}")).unwrap_or_default();
                format!("{method}{}{using} on {}{alias}", if is_backward { " Backward" } else { "" }, name(table))
            }
            Operation::BitmapIndexScan { index } => format!("Bitmap Index Scan on {}", name(index)),
            Operation::Join(JoinMethod::NestedLoop, JoinKind::Inner) => "Nested Loop".into(),
            Operation::Join(method, JoinKind::Inner) => format!("{method:?} Join"),
            Operation::Join(method, kind) => format!("{} {} Join", words(method), words(kind)),
            Operation::Stage(stage @ (Stage::Gather | Stage::GatherMerge)) => {
                format!("{} (workers={})", words(stage), node.count)
            }
            Operation::Stage(Stage::Aggregate(grouping, split)) => {
                let split = ["", "Partial ", "Finalize "][split as usize];
                let prefix = ["", "Group", "Hash", "Mixed"][grouping as usize];
                format!("{split}{prefix}Aggregate")
            }
            Operation::Stage(Stage::SetOp(Grouping::Hashed)) => "HashSetOp".into(),
            Operation::Stage(Stage::SetOp(_)) => "SetOp".into(),
            Operation::Stage(Stage::Window) => "WindowAgg".into(),
            Operation::Stage(stage) => words(stage),
            Operation::Implied(implied) => {
                let heading = match implied {
                    Implied::CteScan => "CTE Scan".into(),
                    Implied::ProjectSet | Implied::BitmapAnd | Implied::BitmapOr | Implied::LockRows => {
                        format!("{implied:?}")
                    }
                    _ => words(implied),
                };
                alias.map_or(heading.clone(), |alias| format!("{heading} on {alias}"))
            }
            other => words(other),
        }
    }

    /// Its scans, joins and sorts in words, each once.
    pub fn steps(&self, name: impl Fn(u32) -> Option<String>) -> Vec<String> {
        let step = |node: &Node| match node.operation {
            Operation::Scan { method: ScanMethod::Sequential, table, .. } => {
                Some(format!("a sequential scan of {}", name(table)?))
            }
            Operation::Scan { index, .. } => Some(format!("a scan of the index {}", name(index?)?)),
            Operation::BitmapIndexScan { index } => Some(format!("a bitmap scan of {}", name(index)?)),
            Operation::Join(JoinMethod::NestedLoop, _) => Some("a nested loop".into()),
            Operation::Join(JoinMethod::Hash, _) => Some("a hash join".into()),
            Operation::Join(JoinMethod::Merge, _) => Some("a merge join".into()),
            Operation::Stage(Stage::Sort) => Some("a sort".into()),
            Operation::Stage(Stage::Gather | Stage::GatherMerge) => Some("parallel workers".into()),
            _ => None,
        };
        let mut seen = std::collections::BTreeSet::new();
        self.nodes.iter().filter_map(step).filter(|step| seen.insert(step.clone())).collect()
    }
}

const _: () = assert!(Split::Final as usize == 2 && Grouping::Mixed as usize == 3);

/// `MergeAppend` as "Merge Append".
fn words(variant: impl std::fmt::Debug) -> String {
    let mut text = String::new();
    for letter in format!("{variant:?}").chars() {
        text.extend((letter.is_uppercase() && !text.is_empty()).then_some(' '));
        text.push(letter);
    }
    text
}
