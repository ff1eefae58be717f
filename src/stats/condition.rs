//! A scan's condition, as far as the statistics of single columns can describe it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Condition<T> {
    All(Vec<Self>),
    Any(Vec<Self>),
    /// Of the column with this number. A negative one stands for an index expression.
    Test(i16, T),
    /// Anything else, and the columns in it.
    Opaque(Vec<i16>),
}

/// Values are in their type's canonical text form.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Test {
    Null,
    NotNull,
    Compare(Comparison, String),
    StartsWith(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Comparison {
    Below,
    AtMost,
    Equal,
    AtLeast,
    Above,
    Unequal,
}

impl Comparison {
    pub fn inclusive(self) -> Self {
        match self {
            Self::Below => Self::AtMost,
            Self::Above => Self::AtLeast,
            other => other,
        }
    }

    fn symbol(self) -> &'static str {
        ["<", "<=", "=", ">=", ">", "<>"][self as usize]
    }
}

impl<T> Condition<T> {
    fn leaves<'a>(&'a self, visit: &mut impl FnMut(&'a [i16], Option<&'a T>)) {
        match self {
            Self::All(parts) | Self::Any(parts) => parts.iter().for_each(|part| part.leaves(visit)),
            Self::Test(column, test) => visit(std::slice::from_ref(column), Some(test)),
            Self::Opaque(columns) => visit(columns, None),
        }
    }

    pub fn columns(&self) -> BTreeSet<i16> {
        let mut all = BTreeSet::new();
        self.leaves(&mut |columns, _| all.extend(columns));
        all
    }

    /// The columns that can be measured for it.
    pub fn tested_columns(&self) -> BTreeSet<i16> {
        let mut tested = BTreeSet::new();
        self.leaves(&mut |columns, test| tested.extend(test.map(|_| columns[0])));
        tested
    }

    /// Whether it is exactly a condition on each of its columns, joined by AND.
    pub fn is_separable(&self) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(Self::is_separable),
            Self::Any(parts) => self.columns().len() <= 1 && parts.iter().all(Self::is_separable),
            Self::Test(..) => true,
            Self::Opaque(_) => false,
        }
    }

    pub fn expand<U>(&self, expand: &mut impl FnMut(i16, &T) -> Condition<U>) -> Condition<U> {
        match self {
            Self::All(parts) => Condition::All(parts.iter().map(|part| part.expand(expand)).collect()),
            Self::Any(parts) => Condition::Any(parts.iter().map(|part| part.expand(expand)).collect()),
            Self::Test(column, test) => expand(*column, test),
            Self::Opaque(columns) => Condition::Opaque(columns.clone()),
        }
    }
}

impl Condition<Test> {
    /// `column LIKE pattern`, with the default escape character.
    pub fn like(column: i16, pattern: &str) -> Self {
        let (mut prefix, mut rest) = (String::new(), pattern.chars());
        loop {
            match rest.next() {
                None => return Self::Test(column, Test::Compare(Comparison::Equal, prefix)),
                Some('%') if rest.clone().all(|next| next == '%') => break,
                Some('%' | '_') if prefix.is_empty() => return Self::Opaque(vec![column]),
                Some('%' | '_') => {
                    return Self::All(vec![Self::Test(column, Test::StartsWith(prefix)), Self::Opaque(vec![column])]);
                }
                Some('\\') => prefix.extend(rest.next()),
                Some(other) => prefix.push(other),
            }
        }
        Self::Test(column, Test::StartsWith(prefix))
    }

    /// What it says of one column, for SQL's `format()` to put the column's name in. Empty if it says nothing.
    pub fn template(&self, column: i16) -> String {
        const NAME: &str = "%1$I";
        let quoted = |value: &str| format!("'{}'", value.replace('\'', "''").replace('%', "%%"));
        match self {
            Self::All(parts) | Self::Any(parts) => {
                let mut parts: Vec<_> = parts.iter().map(|part| part.template(column)).collect();
                parts.retain(|part| !part.is_empty());
                parts.dedup();
                match self {
                    Self::All(_) => parts.join(" AND "),
                    _ if parts.len() > 1 => format!("({})", parts.join(" OR ")),
                    _ => parts.concat(),
                }
            }
            Self::Test(other, _) if *other != column => String::new(),
            Self::Test(_, Test::Null) => format!("{NAME} IS NULL"),
            Self::Test(_, Test::NotNull) => format!("{NAME} IS NOT NULL"),
            Self::Test(_, Test::Compare(how, value)) => format!("{NAME} {} {}", how.symbol(), quoted(value)),
            Self::Test(_, Test::StartsWith(prefix)) => format!("{NAME} ^@ {}", quoted(prefix)),
            Self::Opaque(_) => String::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn like_keeps_what_its_prefix_says() {
        for (pattern, template, separable) in [
            ("ab%", "%1$I ^@ 'ab'", true),
            ("ab%%", "%1$I ^@ 'ab'", true),
            ("ab", "%1$I = 'ab'", true),
            ("a\\%'b%", "%1$I ^@ 'a%%''b'", true),
            ("ab_", "%1$I ^@ 'ab'", false),
            ("ab%c", "%1$I ^@ 'ab'", false),
            ("%ab", "", false),
        ] {
            let condition = Condition::like(1, pattern);
            assert_eq!((condition.template(1).as_str(), condition.is_separable()), (template, separable), "{pattern}");
        }
    }

    #[test]
    fn only_an_or_across_columns_is_not_separable() {
        let null = |column| Condition::Test(column, Test::Null);
        assert!(Condition::All(vec![null(1), Condition::Any(vec![null(2), null(2)])]).is_separable());
        assert!(!Condition::Any(vec![null(1), null(2)]).is_separable());
    }
}
