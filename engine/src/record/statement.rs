//! The derived field STATEMENT: SQL without what differs from one run of it to the next.

/// Stands for any literal or parameter.
const VALUE: u8 = b'?';
/// Stands for the content of a list of them.
const LIST: &[u8] = b"...";
/// In UTF-8. It comes with text that was pasted.
const NO_BREAK_SPACE: (u8, u8) = (0xC2, 0xA0);
/// Deeper brackets are copied as they are.
const MAX_DEPTH: usize = 64;

#[derive(Clone, Copy, Default)]
struct Bracket {
    /// Where it stands in the output.
    at: usize,
    /// Whether it follows IN, VALUES or ARRAY, or is a row of such a list.
    is_list: bool,
}

struct Normaliser<'a> {
    out: &'a mut Vec<u8>,
    open: [Bracket; MAX_DEPTH],
    depth: usize,
    /// Where the list that was closed last ends.
    list_end: Option<usize>,
    owes_blank: bool,
}

/// Replaces the content of `out`. Any bytes will do, and text that was cut short.
pub(crate) fn normalise(text: &[u8], out: &mut Vec<u8>) {
    out.clear();
    let open = [Bracket::default(); MAX_DEPTH];
    let mut normaliser = Normaliser { out, open, depth: 0, list_end: None, owes_blank: false };
    let mut rest = text;
    while let Some(&first) = rest.first() {
        rest = rest.get(normaliser.take_token(first, rest).max(1)..).unwrap_or_default();
    }
    normaliser.finish();
}

impl Normaliser<'_> {
    /// Gives the token's length.
    fn take_token(&mut self, first: u8, rest: &[u8]) -> usize {
        let second = rest.get(1).copied().unwrap_or(b' ');
        match (first, second) {
            _ if first.is_ascii_whitespace() => self.blank(1),
            NO_BREAK_SPACE => self.blank(2),
            (b'-', b'-') => self.blank(span(rest, |byte| byte != b'\n')),
            (b'/', b'*') => self.blank(comment_len(rest)),
            (b'\'', _) => self.value(quoted_len(rest, b'\'', false)),
            (b'E' | b'e', b'\'') => self.value(1 + quoted_len(&rest[1..], b'\'', true)),
            (b'B' | b'b' | b'X' | b'x' | b'N' | b'n', b'\'') => {
                self.value(1 + quoted_len(&rest[1..], b'\'', false))
            }
            (b'"' | b'`', _) => self.copy(&rest[..quoted_len(rest, first, false)]),
            (b'$', b'0'..=b'9') => self.value(1 + span(&rest[1..], |byte| byte.is_ascii_digit())),
            (b'$', _) => self.dollar(rest),
            (b'0'..=b'9', _) | (b'.', b'0'..=b'9') => self.value(number_len(rest)),
            (b'-' | b'+', b'0'..=b'9' | b'.') if self.awaits_operand() => {
                self.value(1 + number_len(&rest[1..]))
            }
            (b'(' | b'[', _) => self.open(first),
            (b')' | b']', _) => self.close(first),
            (b',', _) => {
                self.out.push(b',');
                self.blank(1)
            }
            _ if is_word_letter(first) => {
                let word = &rest[..word_len(rest).max(1)];
                let is_assigned = self.out.last() == Some(&b'=') && is_constant(word);
                if is_assigned { self.value(word.len()) } else { self.copy(word) }
            }
            _ => self.copy(&[first]),
        }
    }

    fn blank(&mut self, len: usize) -> usize {
        self.owes_blank = !matches!(self.out.last(), None | Some(b'(' | b'['));
        len
    }

    fn copy(&mut self, token: &[u8]) -> usize {
        if std::mem::take(&mut self.owes_blank) {
            self.out.push(b' ');
        }
        self.out.extend_from_slice(token);
        token.len()
    }

    fn value(&mut self, len: usize) -> usize {
        self.copy(&[VALUE]);
        len
    }

    /// `$tag$text$tag$`. That of a DO is code, and tells one DO from another.
    fn dollar(&mut self, rest: &[u8]) -> usize {
        let tag_len = 2 + span(&rest[1..], |byte| byte != b'$' && is_word_letter(byte));
        let Some(tag) = rest.get(..tag_len).filter(|tag| tag.ends_with(b"$")) else {
            return self.copy(b"$");
        };
        let verb = &self.out[..span(&self.out[..self.out.len().min(3)], is_word_letter)];
        if verb.eq_ignore_ascii_case(b"DO") {
            return self.copy(tag);
        }
        let end = rest[tag_len..].windows(tag_len).position(|window| window == tag);
        self.value(end.map_or(rest.len(), |end| end + 2 * tag_len))
    }

    /// Whether a sign that comes now belongs to a number.
    fn awaits_operand(&self) -> bool {
        const KEYWORDS: [&[u8]; 7] =
            [b"SELECT", b"AND", b"OR", b"BETWEEN", b"WHEN", b"THEN", b"ELSE"];
        self.out.last().is_none_or(|last| b"([,=<>+-*/%".contains(last)) || self.follows(&KEYWORDS)
    }

    fn follows(&self, keywords: &[&[u8]]) -> bool {
        let letters = self.out.iter().rev().take_while(|&&byte| is_word_letter(byte)).count();
        let word = &self.out[self.out.len() - letters..];
        keywords.iter().any(|keyword| keyword.eq_ignore_ascii_case(word))
    }

    fn innermost(&self) -> Option<Bracket> {
        self.open.get(self.depth.checked_sub(1)?).copied()
    }

    fn open(&mut self, bracket: u8) -> usize {
        let is_first_row =
            self.innermost().is_some_and(|outer| outer.is_list && outer.at + 1 == self.out.len());
        let is_next_row = self.list_end.is_some_and(|end| self.out.get(end..) == Some(b","));
        let is_list = is_first_row || is_next_row || self.follows(&[b"IN", b"VALUES", b"ARRAY"]);
        self.copy(&[bracket]);
        if let Some(slot) = self.open.get_mut(self.depth) {
            *slot = Bracket { at: self.out.len() - 1, is_list };
        }
        self.depth += 1;
        1
    }

    fn close(&mut self, bracket: u8) -> usize {
        let list = self.innermost().filter(|opened| opened.is_list);
        (self.depth, self.owes_blank) = (self.depth.saturating_sub(1), false);
        let Some(Bracket { at, .. }) = list else { return self.copy(&[bracket]) };
        if has_only_values(&self.out[at + 1..]) {
            self.out.truncate(at + 1);
            self.out.extend_from_slice(LIST);
        }
        self.out.push(bracket);
        let (before, row) = self.out.split_at(at);
        if before.strip_suffix(b", ").is_some_and(|earlier| earlier.ends_with(row)) {
            self.out.truncate(at - 2);
        }
        self.list_end = Some(self.out.len());
        1
    }

    fn finish(mut self) {
        // A list that was cut short must not make a key of each length.
        let is_in_list = |this: &Self| this.innermost().is_some_and(|opened| opened.is_list);
        while self.out.ends_with(b",") && (is_in_list(&self) || self.list_end.is_some()) {
            self.out.pop();
        }
        while let Some(Bracket { at, .. }) = self.innermost().filter(|opened| opened.is_list) {
            self.close(if self.out[at] == b'[' { b']' } else { b')' });
        }
        while matches!(self.out.last(), Some(b';' | b' ')) {
            self.out.pop();
        }
    }
}

fn has_only_values(list: &[u8]) -> bool {
    list.split(|&byte| byte == b',').all(|item| match item.trim_ascii() {
        [VALUE] => true,
        [VALUE, b':', b':', cast @ ..] => {
            cast.iter().all(|&byte| is_word_letter(byte) || b" []".contains(&byte))
        }
        word => is_constant(word),
    })
}

fn is_constant(word: &[u8]) -> bool {
    [&b"NULL"[..], b"TRUE", b"FALSE", b"DEFAULT"].iter().any(|one| one.eq_ignore_ascii_case(word))
}

fn is_word_letter(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

fn word_len(text: &[u8]) -> usize {
    let ends = |at: &usize| {
        !is_word_letter(text[*at])
            || text.get(at + 1).is_some_and(|&next| (text[*at], next) == NO_BREAK_SPACE)
    };
    (0..text.len()).find(ends).unwrap_or(text.len())
}

fn span(text: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    text.iter().position(|&byte| !belongs(byte)).unwrap_or(text.len())
}

/// Also `1.5e-3`, `0xFF` and `1_000`.
fn number_len(text: &[u8]) -> usize {
    let len = span(text, |byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_'));
    match (text[..len].last(), &text[len..]) {
        (Some(b'e' | b'E'), [b'+' | b'-', digits @ ..]) => {
            len + 1 + span(digits, |byte| byte.is_ascii_digit())
        }
        _ => len,
    }
}

/// Inside quotes, two stand for one.
fn quoted_len(text: &[u8], quote: u8, has_escapes: bool) -> usize {
    let mut at = 1;
    while let Some(&byte) = text.get(at) {
        if byte == quote && text.get(at + 1) != Some(&quote) {
            return at + 1;
        }
        at += if byte == quote || (has_escapes && byte == b'\\') { 2 } else { 1 };
    }
    text.len()
}

/// Comments nest.
fn comment_len(text: &[u8]) -> usize {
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
