//! The crate's modules, what each mentions, and where that is defined.
//!
//! A path leads to the file that defines the item, through any re-exports. Merely re-exporting a name is no dependency.
//! Whatever is under `#[cfg(test)]` is left out.

use proc_macro2::{TokenStream, TokenTree};
use std::collections::{BTreeMap, BTreeSet};
use syn::visit::{self, Visit};

/// A path of modules and items. From the crate's root, unless it is said to be as written.
pub type Segments = Vec<String>;

pub fn joined(first: &[String], second: &[String]) -> Segments {
    [first, second].concat()
}

/// What one module declares and mentions. The paths are as written.
#[derive(Default)]
pub struct Module {
    pub file: String,
    defined: BTreeSet<String>,
    imported: BTreeMap<String, Segments>,
    globs: Vec<Segments>,
    pub used: Vec<Segments>,
    pub has_unsafe_code: bool,
    /// Each with its items, unless it has a file of its own.
    children: Vec<(String, Option<Vec<syn::Item>>)>,
    /// The files that it takes in with `include!`.
    included: Vec<String>,
}

fn is_for_tests(attributes: &[syn::Attribute]) -> bool {
    let mut conditions = attributes.iter().filter(|it| it.path().is_ident("cfg"));
    conditions.any(|it| it.parse_args::<syn::Ident>().is_ok_and(|word| word == "test"))
}

impl Module {
    fn add_use(&mut self, mut path: Segments, tree: &syn::UseTree, is_re_export: bool) {
        let (last, name) = match tree {
            syn::UseTree::Path(step) => {
                return self.add_use(joined(&path, &[step.ident.to_string()]), &step.tree, is_re_export);
            }
            syn::UseTree::Group(group) => {
                return group.items.iter().for_each(|it| self.add_use(path.clone(), it, is_re_export));
            }
            syn::UseTree::Glob(_) => return self.globs.push(path),
            syn::UseTree::Name(it) => (&it.ident, None),
            syn::UseTree::Rename(it) => (&it.ident, Some(it.rename.to_string())),
        };
        path.extend((last != "self").then(|| last.to_string()));
        if !is_re_export {
            self.used.push(path.clone());
        }
        self.imported.insert(name.unwrap_or_else(|| path[path.len() - 1].clone()), path);
    }

    /// A macro's input has no grammar, so this takes from it whatever looks like a path or a definition.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Segments::new(), 0);
        for token in tokens {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => colons += 1,
                TokenTree::Ident(word) if std::mem::take(&mut colons) == 2 => path.push(word.to_string()),
                TokenTree::Ident(word) => {
                    if path.last().is_some_and(|before| ["struct", "enum", "const"].contains(&&**before)) {
                        self.defined.insert(word.to_string());
                    }
                    self.used
                        .extend(Some(std::mem::replace(&mut path, vec![word.to_string()])).filter(|it| it.len() > 1));
                }
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                _ => {}
            }
        }
        self.used.extend(Some(path).filter(|it| it.len() > 1));
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &syn::Item) {
        let (attributes, name) = match item {
            syn::Item::Const(it) => (&it.attrs, Some(&it.ident)),
            syn::Item::Enum(it) => (&it.attrs, Some(&it.ident)),
            syn::Item::Fn(it) => (&it.attrs, Some(&it.sig.ident)),
            syn::Item::Static(it) => (&it.attrs, Some(&it.ident)),
            syn::Item::Struct(it) => (&it.attrs, Some(&it.ident)),
            syn::Item::Trait(it) => (&it.attrs, Some(&it.ident)),
            syn::Item::Type(it) => (&it.attrs, Some(&it.ident)),
            syn::Item::Impl(it) => (&it.attrs, None),
            syn::Item::Mod(it) => (&it.attrs, None),
            syn::Item::Use(it) => (&it.attrs, None),
            _ => return visit::visit_item(self, item),
        };
        self.defined.extend(name.map(ToString::to_string));
        match item {
            _ if is_for_tests(attributes) => {}
            syn::Item::Mod(it) => {
                self.children.push((it.ident.to_string(), it.content.clone().map(|(_, items)| items)))
            }
            syn::Item::Use(it) => self.add_use(Vec::new(), &it.tree, !matches!(it.vis, syn::Visibility::Inherited)),
            _ => visit::visit_item(self, item),
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let segments = Segments::from_iter(path.segments.iter().map(|segment| segment.ident.to_string()));
        // A lone word in lower case may be a variable that is named like a module.
        if segments.len() > 1 || segments[0].starts_with(char::is_uppercase) {
            self.used.push(segments);
        }
        visit::visit_path(self, path);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_expr_unsafe(&mut self, block: &syn::ExprUnsafe) {
        self.has_unsafe_code = true;
        visit::visit_expr_unsafe(self, block);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        match call.parse_body::<syn::LitStr>() {
            Ok(file) if call.path.is_ident("include") => self.included.push(file.value()),
            _ => self.add_tokens(call.tokens.clone()),
        }
    }
}

#[derive(Default)]
pub struct Crate {
    pub modules: BTreeMap<Segments, Module>,
}

/// Gives the text of a file under `src`, if there is one.
type Files<'a> = &'a dyn Fn(&str) -> Option<String>;

fn parse(candidates: &[String], files: Files) -> (String, Vec<syn::Item>) {
    let found = candidates.iter().find_map(|file| Some((file.clone(), files(file)?)));
    let (file, text) = found.unwrap_or_else(|| panic!("none of {candidates:?} exists"));
    let items = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file}: {error}")).items;
    (file, items)
}

impl Crate {
    pub fn load(files: Files) -> Self {
        let mut all = Self::default();
        all.add(Vec::new(), parse(&["lib.rs".into()], files), files);
        all
    }

    fn add(&mut self, at: Segments, (file, items): (String, Vec<syn::Item>), files: Files) {
        let mut module = Module { file: file.clone(), ..Module::default() };
        items.iter().for_each(|item| module.visit_item(item));
        for name in std::mem::take(&mut module.included) {
            let beside = std::path::Path::new(&file).with_file_name(name).to_string_lossy().into_owned();
            parse(&[beside], files).1.iter().for_each(|item| module.visit_item(item));
        }
        for (name, items) in std::mem::take(&mut module.children) {
            let child = joined(&at, &[name]);
            let own_files = [".rs", "/mod.rs"].map(|ending| child.join("/") + ending);
            self.add(child, items.map_or_else(|| parse(&own_files, files), |items| (file.clone(), items)), files);
        }
        self.modules.insert(at, module);
    }

    /// The module that a path, as written in `scope`, ends in, and the item that it names there.
    pub fn resolve(&self, scope: &[String], path: &[String]) -> Option<(Segments, Option<String>)> {
        let Some((first, rest)) = path.split_first() else {
            return Some((scope.to_vec(), None));
        };
        match first.as_str() {
            "crate" => return self.resolve(&[], rest),
            "self" => return self.resolve(scope, rest),
            "super" => return self.resolve(scope.split_last()?.1, rest),
            _ => {}
        }
        let module = &self.modules[scope];
        let child = joined(scope, &path[..1]);
        let imported = module.imported.get(first);
        if self.modules.contains_key(&child) && (imported.is_none() || !rest.is_empty()) {
            return self.resolve(&child, rest);
        }
        match imported {
            // `use other_crate::other_crate;` leads out of this crate.
            Some(target) if target[0] == *first && !self.modules.contains_key(&child) => None,
            Some(target) => self.resolve(scope, &joined(target, rest)),
            None if module.defined.contains(first) => Some((scope.to_vec(), Some(first.clone()))),
            None => module.globs.iter().find_map(|glob| {
                let (source, None) = self.resolve_glob(scope, glob)? else {
                    return None;
                };
                let source_module = &self.modules[&source];
                let has = source_module.defined.contains(first) || source_module.imported.contains_key(first);
                has.then(|| self.resolve(&source, path))?
            }),
        }
    }

    /// Like `resolve`, for the path before a `*`, which must not be looked for among the globs.
    fn resolve_glob(&self, scope: &[String], glob: &[String]) -> Option<(Segments, Option<String>)> {
        let known = ["crate", "self", "super"].contains(&glob[0].as_str())
            || self.modules.contains_key(&joined(scope, &glob[..1]));
        known.then(|| self.resolve(scope, glob))?
    }

    /// A path into another crate, such as `std::time::Instant::now`, whatever name it was imported under.
    pub fn outside(&self, scope: &[String], path: &[String]) -> String {
        let imported = self.modules[scope].imported.get(&path[0]);
        imported.map_or(path.to_vec(), |start| joined(start, &path[1..])).join("::")
    }
}
