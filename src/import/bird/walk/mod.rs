//! Runs a filter on all the routes of one protocol at once.
//!
//! A test of what differs among them splits the path in two. The paths stay in the order of a policy's rules: a route
//! takes the first whose condition it meets. A test that cannot be followed rejects the routes that reach it.

mod expressions;

use super::symbols::{Routine, Symbols};
use super::syntax::{Action, Expr, Statement};
use super::value::Value;
use crate::import::notes::Notes;
use crate::import::policy::{Budget, Condition};
use crate::import::source::{Origin, Outcome};
use crate::net::Family;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// Blocks, brackets and calls inside each other.
const DEEPEST: usize = 100;
/// As many as a policy can have rules.
const MOST_PATHS: usize = 10_000;
const TRANSLATED: [&str; 5] = ["ospf_metric1", "ospf_metric2", "ospf_tag", "krt_prefsrc", "preference"];

/// By name. Paths share one until either changes it.
pub type Values = Rc<BTreeMap<String, Value>>;

#[derive(Clone, Debug, PartialEq)]
pub enum Flow {
    Running,
    Accepted,
    Rejected,
    Returned(Value),
}

#[derive(Clone, Debug)]
pub struct Path {
    pub when: Condition,
    pub flow: Flow,
    /// The attributes that filters have set.
    pub assigned: Values,
    pub variables: Values,
    /// The test or the statement that last decided its way.
    pub origin: Option<Origin>,
}

impl Path {
    pub fn new(when: Condition) -> Self {
        Self { when, flow: Flow::Running, assigned: Values::default(), variables: Values::default(), origin: None }
    }

    fn ends_like(&self, other: &Self) -> bool {
        self.flow == other.flow
            && (self.flow == Flow::Rejected || (self.assigned == other.assigned && self.variables == other.variables))
    }
}

/// What is known of the routes before any filter.
pub struct Routes {
    pub family: Family,
    pub attributes: BTreeMap<&'static str, Value>,
    /// They are BGP's or the like, so an attribute that is not listed may have any value.
    pub are_foreign: bool,
}

pub struct Walker<'w, 'a> {
    pub symbols: &'w Symbols<'a>,
    pub notes: &'w Notes,
    pub routes: &'w Routes,
    pub depth: Cell<usize>,
}

type Results<T> = Outcome<Vec<(Path, T)>>;

impl<'a> Walker<'_, 'a> {
    /// Afterwards the accepted paths are running again, for the next filter. Falling off the end rejects.
    pub fn filter(&self, filter: &Routine<'a>, paths: Vec<Path>) -> Outcome<Vec<Path>> {
        let declared = |path| Path { variables: unset(&filter.variables), ..path };
        let mut paths = self.block(filter.body()?, paths.into_iter().map(declared).collect())?;
        for path in &mut paths {
            path.flow = if path.flow == Flow::Accepted { Flow::Running } else { Flow::Rejected };
            path.variables = Values::default();
        }
        Ok(paths)
    }

    pub fn block(&self, statements: &[Statement<'a>], mut paths: Vec<Path>) -> Outcome<Vec<Path>> {
        for statement in statements {
            let mut after = Vec::with_capacity(paths.len());
            for path in paths {
                match path.flow {
                    Flow::Running => after.extend(self.nested(&statement.origin, || self.statement(statement, path))?),
                    _ => after.push(path),
                }
            }
            paths = self.tidy(after, &statement.origin)?;
            if paths.iter().all(|path| path.flow != Flow::Running) {
                break;
            }
        }
        Ok(paths)
    }

    /// Drops each path whose routes would fare the same on the next. This keeps a row of `if`s from doubling the paths.
    fn tidy_results<T: PartialEq>(&self, results: Vec<(Path, T)>, origin: &Origin) -> Results<T> {
        let (mut kept, budget) = (Vec::with_capacity(results.len()), self.symbols.budget);
        budget.spend(results.len() * 4).map_err(|cause| origin.refuse(cause))?;
        for (path, value) in results {
            let is_same = |last: &mut (Path, T)| {
                last.1 == value && last.0.ends_like(&path) && path.when.covers(&last.0.when, budget)
            };
            while kept.pop_if(is_same).is_some() {}
            origin.admit(kept.len(), MOST_PATHS, "rules for one filter")?;
            kept.push((path, value));
        }
        Ok(kept)
    }

    fn tidy(&self, paths: Vec<Path>, origin: &Origin) -> Outcome<Vec<Path>> {
        let results = self.tidy_results(paths.into_iter().map(|path| (path, ())).collect(), origin)?;
        Ok(results.into_iter().map(|(path, ())| path).collect())
    }

    fn nested<T>(&self, origin: &Origin, work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
        self.symbols.budget.spend(Budget::STEP).map_err(|cause| origin.refuse(cause))?;
        if self.depth.get() == DEEPEST {
            return Err(origin.refuse(format!(
                "blocks and calls are nested more than {DEEPEST} deep: does a function call itself?"
            )));
        }
        self.depth.set(self.depth.get() + 1);
        let result = work();
        self.depth.set(self.depth.get() - 1);
        result
    }

    fn give_up(&self, path: Path, origin: &Origin) -> Path {
        self.notes.add(origin, "crowfly has nothing like this, so the routes that reach it are denied");
        Path { flow: Flow::Rejected, origin: Some(origin.clone()), ..path }
    }

    fn statement(&self, Statement { action, origin }: &Statement<'a>, mut path: Path) -> Outcome<Vec<Path>> {
        let paths = |results: Vec<(Path, ())>| Vec::from_iter(results.into_iter().map(|(path, ())| path));
        match action {
            Action::Accept | Action::Reject => {
                path.flow = if matches!(action, Action::Accept) { Flow::Accepted } else { Flow::Rejected };
                path.origin.get_or_insert_with(|| origin.clone());
            }
            Action::Opaque => path = self.give_up(path, origin),
            Action::Declare(name) => _ = self.edit(&mut path.variables).insert((*name).to_owned(), Value::Unknown),
            Action::Return(expr) => {
                let results = self.evaluate(expr, path, origin)?;
                return then(results, (), |path, value| Ok(vec![(Path { flow: Flow::Returned(value), ..path }, ())]))
                    .map(paths);
            }
            Action::Assign(name, expr) => return self.assign(name, expr, path, origin),
            Action::Evaluate(expr) => {
                // As in `bgp_community.add(…)`.
                if let Expr::Member(owner, ..) = expr
                    && let Expr::Token(name) = **owner
                {
                    return self.assign(&name.text, expr, path, origin);
                }
                return Ok(self.evaluate(expr, path, origin)?.into_iter().map(|(path, _)| path).collect());
            }
            Action::If(arms, otherwise) => {
                let mut paths = vec![(path, false)];
                for (condition, origin, body) in arms {
                    paths = self.arm(paths, body, origin, |path| self.evaluate(condition, path, origin))?;
                }
                return self.last_arm(paths, otherwise);
            }
            Action::Case(subject, arms) => {
                let mut after = Vec::new();
                for (path, subject) in self.evaluate(subject, path, origin)? {
                    let mut paths = vec![(path, false)];
                    for (labels, body) in arms.iter().filter_map(|(labels, body)| Some((labels.as_ref()?, body))) {
                        let test = |path| {
                            then(self.evaluate(labels, path, origin)?, Value::Unknown, |path, set| {
                                self.operate(path, &subject, "~", &set)
                            })
                        };
                        paths = self.arm(paths, body, origin, test)?;
                    }
                    after.extend(
                        self.last_arm(paths, arms.iter().find(|arm| arm.0.is_none()).map_or(&[], |arm| &arm.1))?,
                    );
                }
                return Ok(after);
            }
        }
        Ok(vec![path])
    }

    /// Each path comes with whether an earlier arm has taken it.
    fn arm(
        &self,
        paths: Vec<(Path, bool)>,
        body: &[Statement<'a>],
        origin: &Origin,
        test: impl Fn(Path) -> Results<Value>,
    ) -> Results<bool> {
        let mut after: Vec<(Path, bool)> = Vec::new();
        for (path, is_taken) in paths {
            if is_taken || path.flow != Flow::Running {
                after.push((path, true));
                continue;
            }
            for (path, truth) in test(path)? {
                match (&path.flow, truth) {
                    (Flow::Running, Value::Bool(true)) => {
                        let taken = self.block(body, vec![Path { origin: Some(origin.clone()), ..path }])?;
                        after.extend(taken.into_iter().map(|path| (path, true)));
                    }
                    (Flow::Running, Value::Bool(false)) => after.push((path, false)),
                    (Flow::Running, _) => after.push((self.give_up(path, origin), true)),
                    _ => after.push((path, true)),
                }
            }
        }
        self.tidy_results(after, origin)
    }

    fn last_arm(&self, paths: Vec<(Path, bool)>, body: &[Statement<'a>]) -> Outcome<Vec<Path>> {
        let mut after = Vec::new();
        for (path, is_taken) in paths {
            after.extend(if is_taken { vec![path] } else { self.block(body, vec![path])? });
        }
        Ok(after)
    }

    fn edit<'v>(&self, values: &'v mut Values) -> &'v mut BTreeMap<String, Value> {
        self.symbols.budget.charge(values.len() * Budget::STEP);
        Rc::make_mut(values)
    }

    fn assign(&self, name: &str, expr: &Expr<'a>, path: Path, origin: &Origin) -> Outcome<Vec<Path>> {
        let attribute = name.to_ascii_lowercase();
        let assign = |(mut path, value): (Path, Value)| {
            if path.flow != Flow::Running {
                return Ok(path);
            }
            if path.variables.contains_key(name) {
                self.edit(&mut path.variables).insert(name.to_owned(), value);
                return Ok(path);
            }
            if !self.is_attribute(name) {
                return Err(self.symbols.undefined(name, origin));
            }
            let is_usable = match (attribute.as_str(), &value) {
                ("ospf_metric1" | "ospf_metric2", Value::Int(_) | Value::OwnMetric(_)) => true,
                ("ospf_tag" | "preference", Value::Int(_)) | ("krt_prefsrc", Value::Ip(_)) => true,
                (name, _) => !TRANSLATED.contains(&name),
            };
            if !is_usable {
                return Ok(self.give_up(path, origin));
            }
            let changes_forwarding = attribute.starts_with("krt_")
                || ["gw", "dest", "ifname", "ifindex", "weight", "onlink"].contains(&&*attribute);
            if changes_forwarding && !TRANSLATED.contains(&&*attribute) {
                self.notes.add(origin, "left out, as crowfly cannot set this: the routes are used without it");
            }
            path.origin.get_or_insert_with(|| origin.clone());
            self.edit(&mut path.assigned).insert(attribute.clone(), value);
            Ok(path)
        };
        self.evaluate(expr, path, origin)?.into_iter().map(assign).collect()
    }
}

fn unset(names: &[&str]) -> Values {
    Rc::new(names.iter().map(|name| ((*name).to_owned(), Value::Unknown)).collect())
}

/// Goes on with the paths that are still running. A function may have accepted or rejected the others, which get `idle`.
fn then<T, U: Clone>(results: Vec<(Path, T)>, idle: U, mut next: impl FnMut(Path, T) -> Results<U>) -> Results<U> {
    let mut after = Vec::new();
    for (path, value) in results {
        match path.flow {
            Flow::Running => after.extend(next(path, value)?),
            _ => after.push((path, idle.clone())),
        }
    }
    Ok(after)
}
