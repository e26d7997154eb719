//! A route of ours as it stands in the kernel, and the requests that turn one into another.

use super::ownership::{METRIC, contested};
use super::sources::SourceId;
use crate::host::netlink::Request;
use crate::host::routes::RouteKey;
use crate::net::{Family, Target, octets};
use ipnet::IpNet;
use std::net::IpAddr;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Form {
    /// The route lists its next hops.
    Plain(Target),
    /// By the group's ID.
    Group(u32),
    /// It has to be written again, whatever it is.
    Doubtful,
    /// The kernel has reported its deletion. That news can be older than our last writing of it.
    Deleted,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Installed {
    pub form: Form,
    /// It has the metric that [`contested`] gives, to beat another program's route.
    pub is_contested: bool,
    pub protocol: u8,
    pub source: Option<SourceId>,
}

impl Installed {
    pub fn route_key(&self, table: u32, prefix: IpNet) -> RouteKey {
        let metric = if self.is_contested { contested(Family::of_prefix(prefix)) } else { METRIC };
        RouteKey { table, prefix, metric, protocol: self.protocol }
    }

    pub fn group(&self) -> Option<u32> {
        if let Form::Group(id) = self.form { Some(id) } else { None }
    }

    fn add(&self, route_key: RouteKey, replaces: bool) -> Option<Request> {
        match &self.form {
            Form::Plain(target) => Some(route_key.add(target, replaces)),
            Form::Group(id) => Some(route_key.add_with_object(*id, replaces)),
            Form::Doubtful | Form::Deleted => None,
        }
    }
}

/// `shares_metric` says that somebody else has a route for the prefix with our usual metric. `source` is the new one's.
pub fn requests(
    (prefix, table): (IpNet, u32),
    old: Option<&Installed>,
    new: Option<&Installed>,
    shares_metric: bool,
    source: Option<IpAddr>,
) -> impl Iterator<Item = Request> {
    let with_source =
        |request: Request| source.into_iter().fold(request, |it, source| it.with(libc::RTA_PREFSRC, &octets(source)));
    let add = |replaces| new.and_then(|new| new.add(new.route_key(table, prefix), replaces)).map(with_source);
    let delete = || old.map(|old| old.route_key(table, prefix).delete());
    let steps = match old.zip(new) {
        // Another program's route may have taken its place, and must not be replaced.
        Some((old, _)) if old.form == Form::Deleted => [delete(), add(false)],
        // Replacing leaves no gap, but replaces the first route with the metric, even another program's.
        Some((old, new)) if !(old.is_contested || new.is_contested || shares_metric) => [add(true), None],
        // Only the protocol lets a deletion tell the old route from the new one.
        Some((old, new)) if old.protocol != new.protocol => [add(false), delete()],
        _ => [delete(), add(false)],
    };
    steps.into_iter().flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_that_was_reported_deleted_is_deleted_again_so_that_writing_it_cannot_double_it() {
        let installed = |form| Installed { form, is_contested: false, protocol: 188, source: None };
        let (key, new) = (("192.0.2.0/24".parse().unwrap(), 254), installed(Form::Group(1)));
        let steps = |old| requests(key, Some(&installed(old)), Some(&new), false, None).count();
        assert_eq!([Form::Deleted, Form::Doubtful].map(steps), [2, 1]);
    }
}
