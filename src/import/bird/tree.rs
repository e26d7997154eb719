//! BIRD's tokens grouped by their brackets, split into statements, and read from left to right.
//!
//! With the brackets matched first, a block that is not translated, such as BGP's, needs no grammar.

use super::lexer::{Kind, Token};
use crate::import::source::{Origin, Outcome, Refusal};

pub const DEEPEST: usize = 48;

#[derive(Debug)]
pub struct Tree {
    /// For a group, its opening bracket.
    pub token: Token,
    pub inside: Vec<Tree>,
}

impl Tree {
    pub fn is(&self, word: &str) -> bool {
        self.token.is(word)
    }

    /// Whether it or a token inside it is like this.
    pub fn has(&self, is_wanted: &impl Fn(&Token) -> bool) -> bool {
        is_wanted(&self.token) || self.inside.iter().any(|tree| tree.has(is_wanted))
    }
}

fn closing(open: &Token) -> Option<&'static str> {
    [("{", "}"), ("(", ")"), ("[", "]")].into_iter().find(|it| open.kind == Kind::Sign && open.is(it.0)).map(|it| it.1)
}

pub fn group(tokens: Vec<Token>) -> Outcome<Vec<Tree>> {
    let (mut top, mut open): (Vec<Tree>, Vec<Tree>) = Default::default();
    for token in tokens {
        let mut tree = Tree { token, inside: Vec::new() };
        if closing(&tree.token).is_some() {
            if open.len() == DEEPEST {
                return Err(tree.token.refuse(&format!("brackets are nested more than {DEEPEST} deep")));
            }
            open.push(tree);
            continue;
        }
        if tree.token.kind == Kind::Sign && "})]".contains(&*tree.token.text) {
            let group = open.pop().filter(|group| closing(&group.token) == Some(&tree.token.text));
            tree = group.ok_or_else(|| tree.token.refuse(&format!("this `{}` has no partner", tree.token.text)))?;
        }
        open.last_mut().map_or(&mut top, |group| &mut group.inside).push(tree);
    }
    match open.last() {
        Some(group) => Err(group.token.refuse(&format!("this `{}` is never closed", group.token.text))),
        None => Ok(top),
    }
}

/// Each ends with `;` or with a block. A filter's or a function's variables come before its block.
pub fn statements(mut trees: &[Tree]) -> Outcome<Vec<Cursor<'_>>> {
    let mut found = Vec::new();
    while let [first, ..] = trees {
        let needs_block = first.is("filter") || first.is("function");
        let ends = |tree: &Tree| tree.is("{") || (tree.is(";") && !needs_block);
        let Some(end) = trees.iter().position(ends) else { return Err(Cursor::new(trees).refuse("a `;` is missing")) };
        let statement = &trees[..end + usize::from(trees[end].is("{"))];
        found.extend((!statement.is_empty()).then(|| Cursor::new(statement)));
        trees = &trees[end + 1..];
    }
    Ok(found)
}

/// Where some trees, of which there is at least one, stand in their file, and their text up to any block.
pub fn origin_of(trees: &[Tree]) -> Origin {
    fn write(trees: &[Tree], text: &mut String) {
        for Tree { token, inside } in trees {
            if text.len() > 300 {
                return;
            }
            let quote = if token.kind == Kind::Text { "\"" } else { "" };
            let space = if token.follows_space || token.kind == Kind::Text { " " } else { "" };
            *text += &format!("{space}{quote}{:.300}{quote}", token.text);
            write(inside, text);
            *text += if inside.first().is_some_and(|first| first.token.follows_space) { " " } else { "" };
            *text += closing(token).unwrap_or_default();
        }
    }
    let mut text = String::new();
    write(&trees[..trees.iter().take(300).position(|tree| tree.is("{")).unwrap_or(trees.len())], &mut text);
    Origin::new(&trees[0].token.file, trees[0].token.line, &text)
}

/// A statement, and how much of it has been read.
#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    /// Not empty.
    whole: &'a [Tree],
    pub rest: &'a [Tree],
}

impl<'a> Cursor<'a> {
    pub fn new(trees: &'a [Tree]) -> Self {
        Self { whole: trees, rest: trees }
    }

    /// For a part of this statement, which may be empty.
    pub fn over(&self, rest: &'a [Tree]) -> Self {
        Self { whole: self.whole, rest }
    }

    pub fn origin(&self) -> Origin {
        origin_of(self.whole)
    }

    pub fn refuse(&self, cause: impl std::fmt::Display) -> Refusal {
        self.origin().refuse(cause)
    }

    pub fn next(&mut self) -> Option<&'a Tree> {
        self.rest.split_off_first()
    }

    pub fn sees(&self, word: &str) -> bool {
        self.rest.first().is_some_and(|tree| tree.is(word))
    }

    /// Reads these words, if they come next.
    pub fn eat(&mut self, words: &str) -> bool {
        let mut ahead = *self;
        let fits = words.split(' ').all(|word| ahead.next().is_some_and(|tree| tree.is(word)));
        if fits {
            *self = ahead;
        }
        fits
    }

    pub fn eat_any<'w>(&mut self, choices: &[&'w str]) -> Option<&'w str> {
        choices.iter().copied().find(|words| self.eat(words))
    }

    pub fn expect(&mut self, word: &str) -> Outcome<()> {
        if self.eat(word) { Ok(()) } else { Err(self.refuse(format!("a `{word}` is missing"))) }
    }

    pub fn take(&mut self, kind: Kind) -> Option<&'a str> {
        self.rest.first().filter(|tree| tree.token.kind == kind)?;
        self.next().map(|tree| &*tree.token.text)
    }

    pub fn name(&mut self) -> Outcome<&'a str> {
        self.take(Kind::Word).ok_or_else(|| self.refuse("a name is missing"))
    }

    /// What is inside the group that this bracket opens, if it comes next.
    pub fn group(&mut self, bracket: &str) -> Option<&'a [Tree]> {
        self.sees(bracket).then(|| self.next()).flatten().map(|group| &group.inside[..])
    }

    /// The statements of the block that ends this one, if it has one.
    pub fn block(&mut self) -> Outcome<Vec<Cursor<'a>>> {
        let inside = self.group("{").unwrap_or_default();
        self.end()?;
        statements(inside)
    }

    pub fn end(&self) -> Outcome<()> {
        if self.rest.is_empty() {
            Ok(())
        } else {
            Err(self.refuse("this has more than BIRD takes here: is a `;` missing?"))
        }
    }
}
