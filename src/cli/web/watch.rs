//! The threads that ask the router. While no page is open they read only the counters, once a second.

use super::board::{Board, Event};
use super::map::{Map, Own};
use super::problems;
use crate::cli::client::{Socket, next_item};
use crate::ospf::NeighborState;
use crate::status::counters::Counters;
use crate::status::request::{Request, Watching};
use crate::status::{Filter, FilterView, InterfaceView, NeighborChangeView, NeighborView, Picture, Query, SpfRunView};
use anyhow::Result;
use serde::de::DeserializeOwned;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

const TICK: Duration = Duration::from_millis(200);
const SECOND: Duration = Duration::from_secs(1);
/// A router that does not answer in this time counts as away.
const PATIENCE: Duration = Duration::from_secs(5);
/// After each question the router gets so many times as long to itself.
const REST: u32 = 4;
const MOST_EVENTS: usize = 50;
const MOST_RULES: usize = 50;

pub fn date() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// When something is next asked for.
struct Turn(Instant);

impl Turn {
    fn take(&mut self, gap: Duration, is_urgent: bool, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let start = Instant::now();
        if start >= self.0 || is_urgent {
            work()?;
            self.0 = start + gap.max(start.elapsed() * REST);
        }
        Ok(())
    }
}

struct Watch<'a> {
    socket: &'a Socket,
    board: &'a Board,
}

/// It changes when a map may have.
fn sign_of_change(counters: &Counters) -> Vec<u64> {
    let of_ospf = [&counters.ospf].into_iter().chain(&counters.ospf3).flat_map(|it| [it.spf_runs, it.adjacencies_lost]);
    of_ospf.chain(counters.interfaces.iter().map(|it| it.up.into())).collect()
}

impl Watch<'_> {
    fn list<T: DeserializeOwned>(&self, request: &Request) -> Result<Vec<T>> {
        let mut reader = self.socket.send(request)?;
        reader.get_ref().set_read_timeout(Some(PATIENCE))?;
        std::iter::from_fn(|| next_item(&mut reader).transpose()).collect()
    }

    /// For IPv4, and for IPv6 if the router has any.
    fn by_family<T: DeserializeOwned>(&self, has_ipv6: bool, query: fn(Filter) -> Query) -> Result<[Vec<T>; 2]> {
        let ask = |ipv6| self.list(&Request::Query(query(Filter { ipv6, ..Filter::default() })));
        Ok([ask(false)?, if has_ipv6 { ask(true)? } else { Vec::new() }])
    }

    fn events(&self, has_ipv6: bool) -> Result<Vec<Event>> {
        let (now, mut events) = (date().as_secs_f64(), Vec::new());
        let logs = self.by_family::<NeighborChangeView>(has_ipv6, Query::NeighborLog)?.into_iter();
        for ((changes, runs), version) in
            logs.zip(self.by_family::<SpfRunView>(has_ipv6, Query::SpfLog)?).zip(["", "OSPFv3: "])
        {
            for NeighborChangeView { seconds_ago, router_id, interface, from, to, cause, .. } in changes {
                let (is_bad, text) =
                    (from == NeighborState::Full, format!("{version}{router_id} on {interface} went {to}: {cause}"));
                events.extend((is_bad || to == NeighborState::Full).then_some(Event {
                    time: now - seconds_ago,
                    is_bad,
                    text,
                }));
            }
            let event = |run: SpfRunView| Event {
                time: now - run.seconds_ago,
                is_bad: false,
                text: format!("{version}SPF ran: {}", run.cause),
            };
            events.extend(runs.into_iter().map(event));
        }
        events.sort_by(|a, b| b.time.total_cmp(&a.time));
        events.truncate(MOST_EVENTS);
        Ok(events)
    }

    fn maps(&self, interfaces: &[Vec<InterfaceView>; 2], neighbors: &[Vec<NeighborView>; 2]) -> Result<()> {
        let (old, mut maps) = (self.board.lock().maps.clone(), Vec::new());
        for ((ipv6, interfaces), neighbors) in [false, true].into_iter().zip(interfaces).zip(neighbors) {
            for instance in BTreeSet::from_iter(interfaces.iter().filter(|it| it.area.is_some()).map(|it| &it.instance))
            {
                let known = old.iter().find(|map| (map.ipv6, &map.instance) == (ipv6, instance));
                let mut map = known.cloned().unwrap_or_else(|| Map::new(ipv6, instance.clone()));
                let query = Query::Topology(Filter { ipv6, instance: instance.clone(), ..Filter::default() });
                let own =
                    Own(interfaces.iter().filter(|it| it.instance == *instance).collect(), neighbors.iter().collect());
                self.list::<Picture>(&Request::Query(query))?.iter().for_each(|picture| map.follow(picture, &own));
                maps.push(map);
            }
        }
        if maps != old {
            let mut board = self.board.lock();
            (board.maps, board.state.maps_version) = (maps, date().as_millis() as u64);
        }
        Ok(())
    }

    fn routing(&self, counters: &Counters, with_maps: bool) -> Result<()> {
        let has_ipv6 = counters.ospf3.is_some() || counters.ipv6_routes.is_some();
        let (interfaces, neighbors) =
            (self.by_family(has_ipv6, Query::Interfaces)?, self.by_family(has_ipv6, Query::Neighbors)?);
        if with_maps {
            self.maps(&interfaces, &neighbors)?;
        }
        let events = self.events(has_ipv6)?;
        let state = &mut self.board.lock().state;
        (state.interfaces, state.neighbors, state.events) = (interfaces.concat(), neighbors.concat(), events);
        state.problems = problems::list(&state.interfaces, &state.rates);
        Ok(())
    }

    /// Of a long filter, only the rules with the most hits.
    fn filters(&self) -> Result<()> {
        let mut filters: Vec<FilterView> = self.list(&Request::Filters)?;
        filters.retain(|filter| !filter.r#in.is_empty() || !filter.out.is_empty());
        filters.truncate(MOST_RULES);
        for filter in filters.iter_mut().filter(|filter| filter.rules.len() > MOST_RULES) {
            filter.rules.sort_by_key(|rule| std::cmp::Reverse(rule.hits));
            filter.rules.truncate(MOST_RULES);
        }
        self.board.lock().state.filters = filters;
        Ok(())
    }

    /// Returns only when the router does not answer.
    fn follow(&self) -> Result<()> {
        let read =
            || anyhow::Ok((self.list::<Counters>(&Request::Counters)?.pop().unwrap_or_default(), Instant::now()));
        let ([mut routing, mut maps, mut filters], mut earlier) = ([(); 3].map(|()| Turn(Instant::now())), read()?);
        let (mut drawn, mut undisturbed_until) = (Vec::new(), Instant::now());
        self.board.lock().state.rates = earlier.0.rates(&earlier.0, 1.0);
        loop {
            let ((counters, now), is_open) = (read()?, self.board.is_open());
            if now - earlier.1 >= SECOND {
                let rates = counters.rates(&earlier.0, (now - earlier.1).as_secs_f64());
                let mut board = self.board.lock();
                board.history.add(date().as_secs(), &rates.interfaces);
                (board.state.rates, earlier) = (rates, (counters.clone(), now));
            }
            if is_open {
                let has_changed = now >= undisturbed_until && sign_of_change(&counters) != drawn;
                maps.take(10 * SECOND, has_changed, || {
                    drawn = sign_of_change(&counters);
                    self.routing(&counters, true)?;
                    undisturbed_until = now + (now.elapsed() * REST).min(SECOND / 2);
                    Ok(())
                })?;
                routing.take(SECOND, false, || self.routing(&counters, false))?;
                filters.take(2 * SECOND, false, || self.filters())?;
            }
            self.board.lock().state.away = None;
            std::thread::sleep(TICK);
            while !self.board.is_open() && earlier.1.elapsed() < SECOND {
                std::thread::sleep(TICK / 4);
            }
        }
    }

    /// The router samples only for as long as this asks.
    fn follow_talkers(&self) -> Result<()> {
        let mut views = self.socket.ask(&Request::Talkers(Watching { interval_ms: 2000, rows: 8, interface: None }))?;
        while self.board.is_open()
            && let Some(view) = views.next().transpose()?
        {
            self.board.lock().state.talkers = view;
        }
        Ok(())
    }
}

pub fn start(socket: &Arc<Socket>, board: &Arc<Board>) -> std::io::Result<()> {
    let repeat = |name: &str, work: fn(&Watch<'_>)| {
        let (socket, board) = (socket.clone(), board.clone());
        std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            loop {
                work(&Watch { socket: &socket, board: &board });
                std::thread::sleep(TICK);
            }
        })
    };
    repeat("watch", |watch| {
        let cause = watch.follow().err().map(|error| format!("{error:#}"));
        watch.board.lock().state.away = cause;
    })?;
    repeat("talkers", |watch| {
        let _ = watch.board.is_open().then(|| watch.follow_talkers());
        watch.board.lock().state.talkers = Default::default();
    })?;
    Ok(())
}
