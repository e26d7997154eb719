//! The expressions of a filter, for the walk in the parent module. Each gives a value for every path that it makes.

use super::{Flow, Path, Results, Walker, then, unset};
use crate::import::bird::lexer::{Kind, Token};
use crate::import::bird::symbols::Symbols;
use crate::import::bird::syntax::Expr;
use crate::import::bird::value::{Set, Truth, Value};
use crate::import::policy::{Field, Split};
use crate::import::source::{Origin, Outcome};

const ATTRIBUTE_STARTS: [&str; 8] = ["bgp_", "krt_", "ospf_", "rip_", "babel_", "mpls_", "ra_", "gw_"];
const PLAIN_ATTRIBUTES: [&str; 14] = [
    "net",
    "proto",
    "source",
    "dest",
    "gw",
    "ifname",
    "ifindex",
    "from",
    "scope",
    "preference",
    "igp_metric",
    "weight",
    "cast",
    "onlink",
];

impl<'a> Walker<'_, 'a> {
    pub(super) fn is_attribute(&self, name: &str) -> bool {
        let lower = name.to_ascii_lowercase();
        let is_builtin =
            PLAIN_ATTRIBUTES.contains(&&*lower) || ATTRIBUTE_STARTS.iter().any(|start| lower.starts_with(start));
        is_builtin || self.symbols.attributes.contains(name)
    }

    fn token(&self, token: &Token, path: &Path, origin: &Origin) -> Outcome<Value> {
        if let Some(value) = path.variables.get(&*token.text).filter(|_| token.kind == Kind::Word) {
            return Ok(value.clone());
        }
        let is_attribute = token.kind == Kind::Word && self.is_attribute(&token.text);
        if !is_attribute || self.symbols.is_defined(&token.text) {
            return self.symbols.token(token, origin);
        }
        let name = token.text.to_ascii_lowercase();
        Ok(match path.assigned.get(&name).or_else(|| self.routes.attributes.get(&*name)) {
            Some(value) => value.clone(),
            // A name such as `OSPF_NETS` is a `define` that is missing.
            None if name != *token.text && !self.symbols.attributes.contains(&*token.text) => {
                return Err(self.symbols.undefined(&token.text, origin));
            }
            None if self.routes.are_foreign || PLAIN_ATTRIBUTES.contains(&&*name) => Value::Unknown,
            None if name == "bgp_path" => Value::EmptyPath,
            None if name.ends_with("community") => Value::Communities([].into()),
            None => Value::Undefined,
        })
    }

    pub(super) fn evaluate(&self, expr: &Expr<'a>, path: Path, origin: &Origin) -> Results<Value> {
        self.nested(origin, || match expr {
            Expr::Token(token) => self.token(token, &path, origin).map(|value| vec![(path, value)]),
            Expr::Set(first, members) => Ok(vec![(path, self.symbols.kept_set(first, members, origin)?)]),
            Expr::PathMask => Ok(vec![(path, Value::PathMask)]),
            Expr::Opaque => Ok(vec![(path, Value::Unknown)]),
            // Its first argument is a table.
            Expr::Call(name, _) if ["roa_check", "aspa_check"].iter().any(|it| name.eq_ignore_ascii_case(it)) => {
                Ok(vec![(path, Value::Unknown)])
            }
            Expr::Tuple(parts) => {
                let part = |part| match &self.evaluate(part, path.clone(), origin)?[..] {
                    [(only, value)] if only.ends_like(&path) => Ok(value.clone()),
                    _ => Ok(Value::Unknown),
                };
                let tuple = Symbols::tuple(parts, part)?;
                Ok(vec![(path, tuple)])
            }
            Expr::Not(inner) => {
                Ok(self.evaluate(inner, path, origin)?.into_iter().map(|(path, value)| (path, not(&value))).collect())
            }
            Expr::Member(owner, name, arguments) => {
                let operands = self.each(std::iter::once(&**owner).chain(arguments), path, origin)?;
                then(operands, Value::Unknown, |path, values| Ok(vec![(path, self.member(name, &values))]))
            }
            Expr::Call(name, arguments) => {
                then(self.each(arguments.iter(), path, origin)?, Value::Unknown, |path, values| {
                    self.call(name, values, path, origin)
                })
            }
            Expr::Chain(first, more) => {
                more.iter().try_fold(self.evaluate(first, path, origin)?, |results, (operator, right)| {
                    let results = then(results, Value::Unknown, |path, left| match (*operator, &left) {
                        ("&&", Value::Bool(false)) | ("||", Value::Bool(true)) => Ok(vec![(path, left)]),
                        _ => then(self.evaluate(right, path, origin)?, Value::Unknown, |path, right| {
                            self.operate(path, &left, operator, &right)
                        }),
                    })?;
                    self.tidy_results(results, origin)
                })
            }
        })
    }

    fn each<'e>(
        &self,
        mut exprs: impl Iterator<Item = &'e Expr<'a>>,
        path: Path,
        origin: &Origin,
    ) -> Results<Vec<Value>>
    where
        'a: 'e,
    {
        exprs.try_fold(vec![(path, Vec::new())], |results, expr| {
            then(results, Vec::new(), |path, earlier| {
                self.symbols.budget.charge(earlier.len());
                let results = self.evaluate(expr, path, origin)?.into_iter();
                Ok(results.map(|(path, value)| (path, [&earlier[..], &[value]].concat())).collect())
            })
        })
    }

    /// The first operand owns the member, and the others are its arguments.
    fn member(&self, name: &str, operands: &[Value]) -> Value {
        self.symbols.budget.charge(operands.iter().fold(1, |work, it| it.size().saturating_mul(work)));
        let name = name.to_ascii_lowercase();
        operands
            .split_first()
            .map_or(Value::Unknown, |(owner, arguments)| owner.member(&name, arguments, self.routes.family))
    }

    pub(super) fn operate(&self, path: Path, left: &Value, operator: &str, right: &Value) -> Results<Value> {
        let (comparison, is_negated) = match (operator, left, right) {
            ("&&" | "||", Value::Bool(_), _) | ("&&", _, Value::Bool(false)) | ("||", _, Value::Bool(true)) => {
                return Ok(vec![(path, right.clone())]);
            }
            ("!=", ..) => ("=", true),
            ("!~", ..) => ("~", true),
            ("=" | "~" | "<" | "<=" | ">" | ">=", ..) => (operator, false),
            _ => return Ok(vec![(path, left.calculate(operator, right))]),
        };
        self.symbols.budget.spend(match left {
            Value::Prefix(prefix) => prefix.prefix_len().into(),
            _ => left.size().saturating_mul(right.size()),
        })?;
        let truth = |holds: bool| Value::Bool(holds != is_negated);
        Ok(match left.compare(comparison, right, self.routes.family) {
            Truth::Unknown => vec![(path, Value::Unknown)],
            Truth::Known(holds) => vec![(path, truth(holds))],
            Truth::When(test) => match path.when.split(&test, self.symbols.budget)? {
                Split::Never => vec![(path, truth(false))],
                Split::Always => vec![(path, truth(true))],
                Split::Partly(when) => vec![(Path { when, ..path.clone() }, truth(true)), (path, truth(false))],
            },
        })
    }

    fn call(&self, name: &str, arguments: Vec<Value>, path: Path, origin: &Origin) -> Results<Value> {
        let Some(function) = self.symbols.routines.get(name) else {
            let value = match (&*name.to_ascii_lowercase(), &arguments[..]) {
                ("defined", [Value::Field(Field::Tag)]) => {
                    let externals = Value::Set(Set::of_constants(&["RTS_OSPF_EXT1", "RTS_OSPF_EXT2"]).into());
                    return self.operate(path, &Value::Field(Field::RouteType), "~", &externals);
                }
                ("defined", [Value::Unknown]) => Value::Unknown,
                ("defined", [Value::Communities(list)]) => Value::Bool(!list.is_empty()),
                ("defined", [value]) => Value::Bool(!matches!(value, Value::Undefined | Value::EmptyPath)),
                ("add" | "delete" | "filter", _) => self.member(name, &arguments),
                ("unset", _) => return Ok(vec![(self.give_up(path, origin), Value::Unknown)]),
                ("prepend" | "format" | "from_hex", _) => Value::Unknown,
                _ => return Err(self.symbols.undefined(name, origin)),
            };
            return Ok(vec![(path, value)]);
        };
        if arguments.len() != function.parameters.len() {
            return Err(origin.refuse(format!("`{name:.64}` takes {} arguments", function.parameters.len())));
        }
        let (outer, mut variables) = (path.variables.clone(), unset(&function.variables));
        self.edit(&mut variables).extend(function.parameters.iter().map(|name| (*name).to_owned()).zip(arguments));
        let back = |path: Path| match path.flow {
            Flow::Returned(value) => (Path { flow: Flow::Running, variables: outer.clone(), ..path }, value),
            _ => (Path { variables: outer.clone(), ..path }, Value::Unknown),
        };
        Ok(self.block(function.body()?, vec![Path { variables, ..path }])?.into_iter().map(back).collect())
    }
}

fn not(value: &Value) -> Value {
    if let Value::Bool(holds) = value { Value::Bool(!holds) } else { Value::Unknown }
}
