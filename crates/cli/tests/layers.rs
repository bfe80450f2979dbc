//! Imports point one way: no files import each other, directly or through others, and each crate keeps the order of
//! modules that its `lib.rs` lists.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A module's path from the crate's root, which is the empty one.
type Module = Vec<String>;
/// The files that each file names, outside its tests.
type Imports = BTreeMap<Module, BTreeSet<Module>>;

fn read_sources(folder: &Path, module: &[String], sources: &mut BTreeMap<Module, String>) {
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let child = [module, &[stem.to_owned()]].concat();
        if path.is_dir() {
            read_sources(&path, &child, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") && stem != "main" {
            let own = if matches!(stem, "mod" | "lib") { module.to_vec() } else { child };
            sources.insert(own, std::fs::read_to_string(&path).unwrap());
        }
    }
}

fn is_punctuation(token: &TokenTree, wanted: char) -> bool {
    matches!(token, TokenTree::Punct(found) if found.as_char() == wanted)
}

/// Collects each path such as `a::b::c`, with every branch of `a::{b, c}`. It leaves out what is under `#[cfg(test)]`,
/// and the paths in `pub(in …)`.
fn collect_paths(tokens: TokenStream, prefix: &[String], paths: &mut Vec<Module>) {
    let mut path = prefix.to_vec();
    let (mut colons, mut is_in_a_test) = (0, false);
    for token in tokens {
        let continues = colons == 2;
        colons = if is_punctuation(&token, ':') { colons + 1 } else { 0 };
        match token {
            TokenTree::Group(group) if is_in_a_test => is_in_a_test = group.delimiter() != Delimiter::Brace,
            other if is_in_a_test => is_in_a_test = !is_punctuation(&other, ';'),
            TokenTree::Ident(name) => {
                if !continues {
                    path = prefix.to_vec();
                }
                path.push(name.to_string());
                // The longer path takes the place of its own start.
                paths.pop_if(|last| continues && path.starts_with(last));
                paths.extend((path.len() > 1).then(|| path.clone()));
            }
            TokenTree::Group(group)
                if group.delimiter() == Delimiter::Bracket && group.to_string().replace(' ', "") == "[cfg(test)]" =>
            {
                is_in_a_test = true;
            }
            TokenTree::Group(group) if continues => {
                paths.pop_if(|last| *last == path);
                collect_paths(group.stream(), &path, paths);
            }
            TokenTree::Group(_) if path.last().is_some_and(|word| word == "pub") => path.clear(),
            TokenTree::Group(group) => collect_paths(group.stream(), &[], paths),
            _ => {}
        }
    }
}

/// Where `path` leads from the module `from`, if it starts inside the crate.
fn absolute(from: &[String], path: &[String], sources: &BTreeMap<Module, String>) -> Option<Module> {
    let supers = path.iter().take_while(|name| *name == "super").count();
    match path[0].as_str() {
        "crate" => Some(path[1..].to_vec()),
        "self" => Some([from, &path[1..]].concat()),
        "super" => Some([&from[..from.len().checked_sub(supers)?], &path[supers..]].concat()),
        _ => sources.contains_key(&[from, &path[..1]].concat()).then(|| [from, path].concat()),
    }
}

fn imports(sources: &BTreeMap<Module, String>) -> Imports {
    let imports_of = |(module, text): (&Module, &String)| {
        let mut paths = Vec::new();
        collect_paths(text.parse().unwrap(), &[], &mut paths);
        let file_of = |path: Module| {
            let len = (0..=path.len()).rev().find(|&len| sources.contains_key(&path[..len]))?;
            // A module with a `#[path]` lies outside the folder, and imports nothing from it.
            let is_elsewhere =
                path.get(len).is_some_and(|name| sources[&path[..len]].contains(&format!("mod {name};")));
            (!is_elsewhere).then(|| path[..len].to_vec())
        };
        let files = paths.iter().filter_map(|path| file_of(absolute(module, path, sources)?));
        // The root only gathers the crate's exports.
        (module.clone(), files.filter(|file| file != module && !file.is_empty()).collect())
    };
    sources.iter().map(imports_of).collect()
}

/// The files whose imports lead back to them.
fn circles(imports: Imports) -> Vec<String> {
    let is_on_a_circle = |start: &&Module| {
        let (mut reached, mut pending) = (BTreeSet::new(), vec![*start]);
        while let Some(file) = pending.pop() {
            pending.extend(imports[file].iter().filter(|&other| reached.insert(other)));
        }
        reached.contains(start)
    };
    imports.keys().filter(is_on_a_circle).map(|file| file.join("::")).collect()
}

/// The imports that do not point to an earlier line of the root's list. A line of the list starts with `//   `.
fn imports_against_the_order(root: &str, imports: &Imports) -> BTreeSet<String> {
    let lines = root.lines().filter_map(|line| line.strip_prefix("//   ")?.split("  ").next());
    let layers: Vec<Vec<&str>> = lines.map(|names| names.split(", ").collect()).collect();
    let layer = |name: &str| layers.iter().position(|layer| layer.contains(&name));
    let pairs = imports.iter().flat_map(|(file, its)| its.iter().filter_map(|other| Some((file.first()?, &other[0]))));
    let is_in_order = |from: &str, to: &str| from == to || layer(to).is_some_and(|lower| Some(lower) < layer(from));
    pairs.filter(|(from, to)| !is_in_order(from, to)).map(|(from, to)| format!("{from} uses {to}")).collect()
}

fn sources_of(name: &str) -> BTreeMap<Module, String> {
    let mut sources = BTreeMap::new();
    read_sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src"), &[], &mut sources);
    sources
}

#[test]
fn no_files_import_each_other() {
    let found = ["alloc", "driver", "cli", "malloc", "shared"].map(|name| circles(imports(&sources_of(name))));
    assert!(found.iter().all(Vec::is_empty), "{found:?}");
}

#[test]
fn modules_keep_their_listed_order() {
    let found = ["driver", "cli"]
        .map(sources_of)
        .map(|sources| imports_against_the_order(&sources[&vec![]], &imports(&sources)));
    assert!(found.iter().all(BTreeSet::is_empty), "{found:?}");
}

#[test]
fn a_circle_and_an_import_from_a_later_layer_are_found() {
    let files = [
        ("", "//   low   values\n//   high, other   the rest\n"),
        ("low", "fn f() { g(crate::high::inner::X) }"),
        ("high", "mod inner; use inner::X;"),
        ("high::inner", "use crate::{low::f, other};"),
        ("other", "#[cfg(test)] mod tests { use crate::high::X; }"),
    ];
    let module = |path: &str| path.split_terminator("::").map(str::to_owned).collect();
    let imports = imports(&files.map(|(path, text)| (module(path), text.to_owned())).into());
    assert_eq!(Vec::from_iter(imports_against_the_order(files[0].1, &imports)), ["high uses other", "low uses high"]);
    assert_eq!(circles(imports), ["high::inner", "low"]);
}
