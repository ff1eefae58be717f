//! The order of the modules, as docs/design.md states it, and that no folder has a circle of imports.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

/// The top-level names that follow `crate::`, also in braces.
fn imports(source: &str) -> Vec<&str> {
    let word = |text| str::split(str::trim_start(text), |c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
    let names = |path| match str::strip_prefix(path, '{') {
        Some(list) => list[..list.find('}').unwrap()].split(',').map(word).collect(),
        None => vec![word(path)],
    };
    source.split("crate::").skip(1).flat_map(names).collect()
}

#[test]
fn each_module_imports_only_those_below_it() {
    assert_eq!(imports("use crate::{a, b::c};\ncrate::d::e()"), ["a", "b", "d"]);
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let design = fs::read_to_string(checkout.join("docs/design.md")).unwrap();
    let table = design.lines().skip_while(|line| !line.starts_with("| Modules")).take_while(|line| !line.is_empty());
    let rows: Vec<&str> = table.map(|line| line.split('|').nth(1).unwrap()).collect();
    let row = |module: &str| rows.iter().position(|row| row.contains(&format!("`{module}/`")));
    for folder in
        fs::read_dir(checkout.join("src")).unwrap().map(|entry| entry.unwrap().path()).filter(|it| it.is_dir())
    {
        let module = folder.file_name().unwrap().to_str().unwrap();
        let own = row(module).unwrap_or_else(|| panic!("docs/design.md does not place {module}"));
        for file in sources(&folder) {
            for import in imports(&fs::read_to_string(&file).unwrap()) {
                assert!(import == module || row(import).is_none_or(|other| other > own), "{file:?} imports {import}");
            }
        }
    }
}

/// A module's path from the crate's root, and its source without comments and tests.
type Modules = BTreeMap<Vec<String>, String>;

fn modules<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Modules {
    let module = |(file, source): (&str, &str)| {
        let path = file.trim_end_matches(".rs").split('/').filter(|name| !["mod", "lib"].contains(name));
        let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        (
            path.map(String::from).collect(),
            code.map(|line| line.split("//").next().unwrap()).collect::<Vec<_>>().join(" "),
        )
    };
    let mut modules: Modules = files.into_iter().map(module).collect();
    modules.retain(|path, _| !path.iter().any(|name| name == "tests"));
    modules
}

fn is_in_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

/// Adds each path of the `use` tree or plain path that the text starts with, and returns the rest of the text.
fn parse_paths<'a>(text: &'a str, prefix: &[&'a str], paths: &mut Vec<Vec<&'a str>>) -> &'a str {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        loop {
            rest = rest.trim_start_matches([' ', ',']);
            if let Some(after) = rest.strip_prefix('}') {
                return after;
            }
            rest = parse_paths(rest, prefix, paths).trim_start_matches(|letter| !matches!(letter, ',' | '}'));
        }
    }
    let (name, rest) = text.split_at(text.find(|letter| !is_in_name(letter)).unwrap_or(text.len()));
    let path = if name == "self" { prefix.to_vec() } else { [prefix, &[name]].concat() };
    match rest.strip_prefix("::") {
        Some(rest) => parse_paths(rest, &path, paths),
        None => {
            paths.push(path);
            rest
        }
    }
}

/// The paths in the source that follow the word, which then is their first name if `keep` is true.
fn paths_after<'a>(source: &'a str, word: &str, keep: bool) -> Vec<Vec<&'a str>> {
    let mut paths = Vec::new();
    for (at, _) in source.match_indices(word) {
        if !source[..at].ends_with(|letter| is_in_name(letter) || letter == ':') {
            parse_paths(&source[at + if keep { 0 } else { word.len() }..], &[], &mut paths);
        }
    }
    paths
}

/// The module that defines what a path in `from` names. A name that a module only imports is followed to its source.
fn resolve(modules: &Modules, from: &[String], path: &[&str]) -> Vec<String> {
    let mut module = from.to_vec();
    for name in path {
        let child = [&module[..], &[name.to_string()]].concat();
        match *name {
            "crate" => module.clear(),
            "super" => _ = module.pop(),
            _ if modules.contains_key(&child) => module = child,
            _ => {
                let imports = paths_after(modules.get(&module).map_or("", String::as_str), "use ", false);
                let import = imports.iter().find(|import| import.len() > 1 && import.last() == Some(name));
                return import.map_or(module.clone(), |import| resolve(modules, &module, import));
            }
        }
    }
    module
}

/// Each group of siblings, files or folders, that import each other directly or by way of others.
fn circles(modules: &Modules) -> BTreeSet<Vec<String>> {
    let mut edges = BTreeSet::new();
    for (from, source) in modules {
        for path in ["crate::", "super::"].into_iter().flat_map(|root| paths_after(source, root, true)) {
            let to = resolve(modules, from, &path);
            if let Some(depth) = from.iter().zip(&to).position(|(a, b)| a != b) {
                edges.insert((from[..=depth].join("/"), to[..=depth].join("/")));
            }
        }
    }
    let reaches = |start: &String, goal: &String| {
        let mut found = vec![start];
        for at in 0.. {
            let Some(&module) = found.get(at) else { break };
            let next: Vec<_> = edges.iter().filter(|(from, to)| from == module && !found.contains(&to)).collect();
            found.extend(next.into_iter().map(|(_, to)| to));
        }
        found.contains(&goal)
    };
    let within: Vec<_> = edges.iter().filter(|(from, to)| reaches(to, from)).collect();
    let circle = |member: &String| {
        let edges = within.iter().filter(|(from, _)| reaches(member, from) && reaches(from, member));
        edges.map(|(from, to)| format!("{from} -> {to}")).collect()
    };
    within.iter().map(|(from, _)| circle(from)).collect()
}

#[test]
fn a_circle_is_found_through_folders_and_names_that_are_exported_again() {
    let circles_with = |last: &'static str| {
        let files = [
            ("a/mod.rs", "pub use x::{Other, Thing};"),
            ("a/x.rs", "use super::{y::{self}, Own};"),
            ("a/y/mod.rs", "use std::{fs::{self}, io};"),
            ("a/y/deep.rs", "fn f() { crate::a::z::call() }"),
            ("a/z.rs", last),
        ];
        Vec::from_iter(circles(&modules(files)))
    };
    assert_eq!(circles_with("use super::Thing;"), [["a/x -> a/y", "a/y -> a/z", "a/z -> a/x"]]);
    assert!(circles_with("use super::Own; // super::Thing\n#[cfg(test)]\nmod tests { use crate::a::x; }").is_empty());
}

#[test]
fn no_siblings_import_each_other_in_a_circle() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("src");
    let read =
        |file: PathBuf| (file.strip_prefix(&root).unwrap().display().to_string(), fs::read_to_string(&file).unwrap());
    let files: Vec<_> = sources(&root).into_iter().map(read).collect();
    let circles = circles(&modules(files.iter().map(|(file, source)| (file.as_str(), source.as_str()))));
    assert!(circles.is_empty(), "{circles:#?}");
}
