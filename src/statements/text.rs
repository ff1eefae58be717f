//! A statement's text as it is shown: without its constants, comments and layout.

use crate::pg::planner::{Token, TokenKind};

const WRAPPERS: [&str; 3] = ["explain", "prepare", "declare"];
/// What may follow an item of ORDER BY or GROUP BY, and what begins a list of another kind.
#[rustfmt::skip]
const AFTER_ITEM: [&str; 14] = [
    "asc", "desc", "nulls", "using", "having", "window", "order", "limit", "offset", "fetch", "for", "union", "except",
    "intersect",
];
const OTHER_LISTS: [&str; 3] = ["select", "returning", "set"];
const VERBS: [&str; 8] = ["select", "with", "insert", "update", "delete", "merge", "values", "table"];

fn is_keyword(token: Option<&Token>, words: &[&str]) -> bool {
    token.is_some_and(|it| {
        it.kind == TokenKind::Keyword && words.iter().any(|word| it.text.eq_ignore_ascii_case(word.as_bytes()))
    })
}

/// A constant, or a list of them, becomes one `?`. The text ends at the last whole token within `most_bytes`.
pub fn shown(tokens: &[Token], most_bytes: usize) -> Vec<u8> {
    let tokens = unwrapped(tokens);
    let (mut text, mut in_by_list) = (Vec::new(), false);
    for (at, token) in tokens.iter().enumerate() {
        let (before, after) = (at.checked_sub(1).map(|at| &tokens[at]), tokens.get(at + 1));
        let starts_item = is_keyword(before, &["by"]) || in_by_list && before.is_some_and(|it| it.text == b",");
        in_by_list = is_keyword(Some(token), &["by"])
            || in_by_list && !matches!(token.text, b"(" | b")" | b"[") && !is_keyword(Some(token), &OTHER_LISTS);
        // As in ORDER BY 2, which names a column.
        let is_position = starts_item
            && token.text.iter().all(u8::is_ascii_digit)
            && after.is_none_or(|it| is_keyword(Some(it), &AFTER_ITEM) || matches!(it.text, b"," | b")"));
        let is_constant = token.kind == TokenKind::Constant && !is_position
            || is_keyword(Some(token), &["true", "false"]) && !is_keyword(before, &["is", "not"]);
        if is_constant && text.ends_with(b"?,") {
            text.pop();
            continue;
        }
        let has_space = before.is_some_and(|it| it.start + it.text.len() < token.start);
        let word = if is_constant { b"?" } else { token.text };
        if text.len() + usize::from(has_space) + word.len() > most_bytes {
            break;
        }
        text.extend(has_space.then_some(b' '));
        text.extend_from_slice(word);
    }
    text
}

/// The query inside EXPLAIN, PREPARE and DECLARE, which is the same statement as that query by itself.
fn unwrapped<'a>(tokens: &'a [Token<'a>]) -> &'a [Token<'a>] {
    let starts_query = |at: &usize| {
        // A cursor's options have a WITH of their own.
        is_keyword(tokens.get(*at), &VERBS) && !is_keyword(tokens.get(at + 1), &["hold"])
            || is_keyword(tokens.get(*at), &["create"])
    };
    let Some(mut start) = (0..tokens.len()).find(starts_query).filter(|_| is_keyword(tokens.first(), &WRAPPERS)) else {
        return tokens;
    };
    while tokens[start - 1].text == b"(" {
        start -= 1;
    }
    &tokens[start..]
}
