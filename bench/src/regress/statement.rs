//! What a statement's text says about its result.

/// The suites' functions that return parts of a plan, beside those named `explain_…`.
const EXPLAIN_WRAPPERS: &[&str] = &["check_estimated_rows", "hash_join_batches"];

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The words outside quotes, in lower case, each with its depth in parentheses and whether one opens after it.
fn words(statement: &str) -> Vec<(String, i32, bool)> {
    let code = statement.split('\'').step_by(2).collect::<Vec<_>>().join(" ").to_lowercase();
    let mut depth = 0;
    let mut words: Vec<(String, i32, bool)> = Vec::new();
    for piece in code.split_inclusive(|c| !is_word(c)) {
        let word = piece.trim_end_matches(|c| !is_word(c));
        if !word.is_empty() {
            words.push((word.into(), depth, false));
        }
        if piece.ends_with('(') {
            depth += 1;
            words.last_mut().into_iter().for_each(|last| last.2 = true);
        }
        depth -= i32::from(piece.ends_with(')'));
    }
    words
}

pub fn shows_a_plan(statement: &str) -> bool {
    let words = words(statement);
    let wrapper = |name: &str| name.starts_with("explain_") || EXPLAIN_WRAPPERS.contains(&name);
    words.first().is_some_and(|(word, ..)| word == "explain")
        || words.iter().any(|(word, _, called)| *called && wrapper(word))
}

/// Only a query's own `ORDER BY` promises an order, not a subquery's, a window's or an aggregate's.
pub fn promises_order(statement: &str) -> bool {
    let words = words(statement);
    let has = |wanted: &str| words.iter().any(|(word, ..)| word == wanted);
    // The query of a cursor, a prepared statement or a step that had to wait is out of sight.
    let elsewhere = ["fetch", "execute", "copy"].into_iter().any(has) || statement.contains("<... completed>");
    elsewhere || words.windows(2).any(|pair| pair[0].0 == "order" && pair[1].0 == "by" && pair[0].1 <= 0)
}
