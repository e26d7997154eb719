//! Reading one version of the rules that the packets of one way can meet.

use super::chains::{self, GET_RULES, RULE_CHAIN, TableName, number};
use super::expressions::{self, Names};
use super::sets::{self, Declared};
use crate::firewall::{Chain, Ruleset, Way};
use crate::host::netlink::{Message, Netlink};
use crate::host::table::Table;
use crate::net::Family;
use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

const GET_GENERATION: u16 = 16;
const GENERATION: u16 = 1;
/// In the tables that have a chain for those packets.
const MOST_RULES: usize = 100_000;
const ATTEMPTS: usize = 3;

/// Each commit to nftables advances it.
fn generation(netlink: &mut Netlink) -> io::Result<u32> {
    let mut found = None;
    let note = |message: Message<'_>| found = message.split::<4>().and_then(|(_, it)| number(it, GENERATION));
    netlink.ask(&chains::request(GET_GENERATION, 0), note)?;
    found.ok_or(io::ErrorKind::InvalidData.into())
}

fn attempt<T>(
    served: &Table,
    family: Family,
    way: Way,
    work: impl Fn(&Ruleset<'_>) -> T,
) -> io::Result<Option<(u32, T)>> {
    let mut netlink = Netlink::open(libc::NETLINK_NETFILTER)?;
    let (version, listed) = (generation(&mut netlink)?, chains::list(&mut netlink, served, family)?);
    let base = |chain: &chains::Chain| chain.base.filter(|base| way.meets(base.hook));
    let hooked = listed.iter().filter(|chain| base(chain).is_some());
    let mut tables = BTreeMap::<&TableName, _>::from_iter(hooked.map(|chain| (&chain.table, Names::default())));
    for (place, chain) in listed.iter().enumerate() {
        tables.entry(&chain.table).and_modify(|names| _ = names.chains.insert(chain.name.clone(), place));
    }
    let chain = |it: &chains::Chain| Chain { name: it.description.clone(), base: base(it), rules: Vec::new() };
    let (mut chains, mut declared) = (Vec::from_iter(listed.iter().map(chain)), Vec::<(&TableName, Declared)>::new());
    let mut room = MOST_RULES;
    for (table, names) in &mut tables {
        for set in sets::list(&mut netlink, table)? {
            names.sets.insert(set.name.clone(), declared.len());
            declared.push((table, set));
        }
        let parse = |message: Message<'_>| {
            let (_, attributes) = message.split::<4>()?;
            Some((*names.chains.get(attributes.get(RULE_CHAIN)?)?, expressions::rule(attributes, names)))
        };
        let rules = Netlink::open(libc::NETLINK_NETFILTER)?.dump_at_most(&table.request(GET_RULES), room, parse)?;
        let rules = rules.ok_or_else(|| io::Error::other(format!("it has more than {MOST_RULES} rules")))?;
        room -= rules.len();
        rules.into_iter().for_each(|(chain, rule)| chains[chain].rules.push(rule));
    }
    let (read, reader) = (vec![OnceCell::new(); declared.len()], RefCell::new(sets::Reader::default()));
    let set = |place: usize| {
        let (table, set) = &declared[place];
        Rc::clone(read[place].get_or_init(|| reader.borrow_mut().read(table, set, &tables[table]).into()))
    };
    let result = work(&Ruleset { chains: &chains, set: &set });
    Ok((generation(&mut netlink)? == version).then_some((version, result)))
}

/// Returns the ruleset's generation, and what `work` has made of it. That starts again if it changes meanwhile.
pub fn with_ruleset<T>(
    served: &Table,
    family: Family,
    way: Way,
    work: impl Fn(&Ruleset<'_>) -> T,
) -> io::Result<(u32, T)> {
    let outcome = (0..ATTEMPTS).find_map(|_| attempt(served, family, way, &work).transpose());
    outcome.unwrap_or_else(|| Err(io::Error::other("it keeps changing")))
}
