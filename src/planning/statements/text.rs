//! A statement's text without its constants, comments and layout.
//!
//! The server's query identifier would cost every statement a walk over its tree. This is worked out only for the few
//! runs that are looked at, and is the same beneath EXPLAIN, PREPARE and DECLARE.

/// The bytes that are kept to be shown.
const SHOWN: usize = 158;
const WRAPPERS: [&str; 3] = ["explain", "prepare", "declare"];
const VERBS: [&str; 8] = ["select", "with", "insert", "update", "delete", "merge", "values", "table"];

#[derive(Clone, Copy)]
pub struct Text {
    pub hash: u64,
    /// A hash of what was left out.
    pub constants: u32,
    pub shown: Shown,
}

#[derive(Clone, Copy)]
pub struct Shown {
    bytes: [u8; SHOWN],
    length: u16,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Word,
    Constant,
    Other,
    Space,
}

pub fn mix(hash: u64, bytes: impl IntoIterator<Item = u8>) -> u64 {
    bytes
        .into_iter()
        .fold(hash, |hash, byte| (hash.rotate_left(5) ^ u64::from(byte)).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

impl Shown {
    fn push(&mut self, bytes: &[u8]) {
        let (at, count) = (usize::from(self.length), bytes.len().min(SHOWN - usize::from(self.length)));
        self.bytes[at..at + count].copy_from_slice(&bytes[..count]);
        self.length += count as u16;
    }

    /// In the server's encoding, of which no character is cut in two.
    pub fn bytes(&self) -> &[u8] {
        let bytes = &self.bytes[..self.length.into()];
        if bytes.len() < SHOWN { bytes } else { &bytes[..bytes.iter().rposition(u8::is_ascii).map_or(0, |at| at + 1)] }
    }
}

impl Text {
    /// Reads the first statement. A list of constants counts as one.
    pub fn new(mut rest: &[u8], backslashes: bool) -> Self {
        let mut text = Self { hash: 1, constants: 0, shown: Shown { bytes: [0; SHOWN], length: 0 } };
        let (mut wrapped, mut space, mut in_list, mut comma) = (false, false, false, false);
        let mut in_cursor = false;
        while !rest.is_empty() && rest[0] != b';' {
            let (kind, length) = token(rest, backslashes);
            let token;
            (token, rest) = rest.split_at(length.min(rest.len()));
            let is_one_of = |words: &[&str]| words.iter().any(|word| token.eq_ignore_ascii_case(word.as_bytes()));
            if kind == Kind::Word && text.shown.length == 0 {
                // A cursor's options have a WITH of their own.
                in_cursor = is_one_of(&["declare"]) || in_cursor && !is_one_of(&["for"]);
                wrapped = if wrapped { in_cursor || !is_one_of(&VERBS) } else { is_one_of(&WRAPPERS) };
            }
            if wrapped || kind == Kind::Space {
                space = text.shown.length > 0;
            } else if kind == Kind::Constant || kind == Kind::Word && is_one_of(&["true", "false"]) {
                text.constants = (mix(text.constants.into(), token.iter().copied()) >> 32) as u32;
                if !in_list {
                    text.add(b"?", space);
                }
                (space, in_list, comma) = (false, true, false);
            } else if in_list && !comma && token == b"," {
                comma = true;
            } else {
                if comma {
                    text.add(b",", false);
                }
                text.add(token, space);
                (space, in_list, comma) = (false, false, false);
            }
        }
        text
    }

    fn add(&mut self, token: &[u8], space: bool) {
        let folds = !token.starts_with(b"\"");
        let bytes = token.iter().map(|byte| if folds { byte.to_ascii_lowercase() } else { *byte });
        self.hash = mix(self.hash, bytes.chain([0]));
        if space {
            self.shown.push(b" ");
        }
        self.shown.push(token);
    }
}

/// The kind and length of the first token. One that the text cuts short takes all the rest.
fn token(text: &[u8], backslashes: bool) -> (Kind, usize) {
    let is_letter = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_' || byte >= 0x80;
    let run = |from: usize, test: &dyn Fn(u8) -> bool| from + text[from..].iter().take_while(|it| test(**it)).count();
    match *text {
        [first, ..] if first.is_ascii_whitespace() => (Kind::Space, 1),
        [b'-', b'-', ..] | [b'/', b'*', ..] => (Kind::Space, comment(text)),
        [b'\'', ..] => (Kind::Constant, string(text, backslashes)),
        [b'e' | b'E', b'\'', ..] => (Kind::Constant, 1 + string(&text[1..], true)),
        [b'"', ..] => (Kind::Other, run(1, &|byte| byte != b'"') + 1),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Kind::Constant, run(1, &|it| is_letter(it) || it == b'.')),
        [b'$', b'0'..=b'9', ..] => (Kind::Other, run(1, &|byte| byte.is_ascii_digit())),
        [b'$', ..] => {
            let (tag, body) = text.split_at(text.len().min(run(1, &is_letter) + 1));
            let end = body.windows(tag.len()).position(|window| window == tag);
            (Kind::Constant, end.map_or(text.len(), |end| end + 2 * tag.len()))
        }
        [first, ..] if is_letter(first) => (Kind::Word, run(1, &|byte| is_letter(byte) || byte == b'$')),
        _ => (Kind::Other, 1),
    }
}

/// With the parts that continue it on later lines, whose escapes are the same.
fn string(text: &[u8], backslashes: bool) -> usize {
    let mut at = 1;
    while at < text.len() {
        if text[at] == b'\'' {
            let mut next = at + 1;
            loop {
                match text[next..] {
                    [first, ..] if first.is_ascii_whitespace() || first == 0x0b => next += 1,
                    [b'-', b'-', ..] => next += comment(&text[next..]),
                    [b'\'', ..] => break,
                    _ => return at + 1,
                }
            }
            at = next;
        }
        at += if backslashes && text[at] == b'\\' { 2 } else { 1 };
    }
    text.len()
}

fn comment(text: &[u8]) -> usize {
    if text[0] == b'-' {
        return text.iter().position(|byte| matches!(byte, b'\n' | b'\r')).unwrap_or(text.len());
    }
    let (mut at, mut depth) = (2, 1);
    while depth > 0 && at < text.len() {
        (at, depth) = match text[at..] {
            [b'/', b'*', ..] => (at + 2, depth + 1),
            [b'*', b'/', ..] => (at + 2, depth - 1),
            _ => (at + 1, depth),
        };
    }
    at
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Text {
        Text::new(text.as_bytes(), false)
    }

    fn shown(text: &str) -> String {
        String::from_utf8(read(text).shown.bytes().into()).unwrap()
    }

    #[test]
    fn constants_layout_and_wrappers_do_not_count() {
        let plain = read("SELECT a, 1, b FROM t1 WHERE c IN (1) AND d = 'x'");
        for other in [
            "  select a,2.5,b from T1 /* a /* b */ */ where c in (1, 2,3) -- it's\n and d=$q$'$q$; SELECT 1",
            "EXPLAIN (ANALYZE, FORMAT json) SELECT a, 1, b FROM t1 WHERE c IN (1) AND d = E'\\''",
            "DECLARE c CURSOR WITH HOLD FOR SELECT a, 2, b FROM t1 WHERE c IN (1) AND d = 'x'",
            "PREPARE p(int) AS SELECT a, 1, b FROM t1 WHERE c IN (1) AND d = 'it''s'",
        ] {
            assert_eq!(read(other).hash, plain.hash, "{other}");
            assert_ne!(read(other).constants, plain.constants);
        }
        assert_ne!(read("SELECT a, 1, b FROM t2 WHERE c IN (1) AND d = 'x'").hash, plain.hash);
        assert_ne!(read("SELECT $1").hash, read("SELECT $2").hash);
        assert_eq!(
            shown("SELECT \"a'\", 1,  b\nFROM t WHERE c IN (1, 2)"),
            "SELECT \"a'\", ?, b FROM t WHERE c IN (?)"
        );
        assert_eq!(shown(&format!("SELECT {}", "é".repeat(200))), "SELECT ");
    }

    #[test]
    fn no_constant_is_shown_wherever_the_text_is_cut() {
        let pieces = [
            "'zz'",
            "'z''z'",
            "E'z\\'z'",
            "E'z' -- z'\n 'z\\' z'",
            "$$z'z$$",
            "$a$z$$z$a$",
            "/* z /* ' */ z */",
            "-- z'\n",
            "77.7e7",
            "U&'z'",
            "'z\\'",
            "a$b",
            "\"a'\"",
            "$1",
            "(",
            ",",
            "-",
        ];
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let text: String = (0..8).map(|_| format!("{} = ", pieces[random.usize(..pieces.len())])).collect();
            let shown = shown(&text[..random.usize(..=text.len())]);
            assert!(!shown.contains(['z', '7']), "{shown} from {text}");
        }
        assert_eq!(Text::new(br"a = 'z\' z' AND b", true).shown.bytes(), b"a = ? AND b");
    }
}
