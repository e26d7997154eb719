//! Seeded files for BIRD and FRR, with random interfaces, areas, filters and route maps.

use super::FAST;
use super::twins::{Case, Files, INTO_THE_NSSA, SUBNETS, agree};
use anyhow::Result;
use fastrand::Rng;

const SPACES: [&str; 3] = ["198.18", "100.64", "172.16"];

struct Writer(Rng);

impl Writer {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    fn maybe(&mut self, text: String) -> String {
        if self.0.bool() { text } else { String::new() }
    }

    fn several(
        &mut self,
        counts: std::ops::RangeInclusive<usize>,
        mut one: impl FnMut(&mut Self, usize) -> String,
    ) -> Vec<String> {
        (0..self.0.usize(counts)).map(|place| one(self, place)).collect()
    }

    /// With its length.
    fn prefix(&mut self, spaces: &[&str]) -> (String, u8) {
        let (byte, length) = if self.0.u8(..3) == 0 { (0, 16) } else { self.pick(&SUBNETS) };
        (format!("{}.{byte}.0/{length}", self.pick(spaces)), length)
    }

    /// The far router, in area 1 of this type.
    fn case(files: Files, area_type: &str, notes: &'static [&'static str]) -> Case {
        let far = (
            format!("ospf: {{{FAST}, area: 1, network: p2p}}"),
            format!("ospf: {{areas: {{1: {{type: {area_type}}}}}}}"),
        );
        Case { files, near: format!("ospf: {{{FAST}, network: p2p}}"), far, notes }
    }

    fn bird_test(&mut self, is_import: bool, depth: u8) -> String {
        let spaces = if is_import { &SPACES[2..] } else { &SPACES[..2] };
        match self.0.u8(..if depth == 0 { 6 } else { 10 }) {
            0 | 1 => {
                let items = self.several(1..=4, |writer, _| {
                    let lengths = format!("{{{},{}}}", writer.0.u8(14..=23), writer.0.u8(23..=32));
                    writer.prefix(spaces).0 + writer.pick(&["", "+", "-", &lengths])
                });
                format!("net {} [ {} ]", self.pick(&["~", "~", "!~"]), items.join(", "))
            }
            2 => format!("net {} {}", self.pick(&["~", "=", "!="]), self.prefix(spaces).0),
            3 => format!("net.len {} {}", self.pick(&["<", "<=", ">", ">=", "="]), self.0.u8(18..=25)),
            4 if is_import => self
                .pick(&["source = RTS_OSPF_EXT1", "source != RTS_OSPF_EXT1", "ospf_tag = 1", "ospf_tag ~ [ 1..2 ]"])
                .into(),
            4 => self
                .pick(&[
                    "source = RTS_STATIC",
                    "source ~ [ RTS_INHERIT, RTS_DEVICE ]",
                    "proto = \"odd\"",
                    "proto ~ \"ev*\"",
                    "ifname ~ \"wan*\"",
                ])
                .into(),
            5 => format!("is_longer({})", self.0.u8(18..=25)),
            6 => format!("!({})", self.bird_test(is_import, depth - 1)),
            // Without brackets, so that BIRD's own precedence decides.
            _ => format!(
                "{} {} {}",
                self.bird_test(is_import, depth - 1),
                self.pick(&["&&", "||"]),
                self.bird_test(is_import, depth - 1)
            ),
        }
    }

    fn bird_statement(&mut self, is_import: bool, depth: u8) -> String {
        match self.0.u8(if depth == 2 { 5 } else { 0 }..if depth == 0 { 5 } else { 8 }) {
            0 => "reject;".into(),
            1 => "accept;".into(),
            2..=4 if is_import => format!("krt_prefsrc = {};", self.pick(&["10.255.0.1", "10.1.0.1"])),
            2..=4 => format!("{} = {};", self.pick(&["ospf_metric1", "ospf_metric2", "ospf_tag"]), self.0.u8(1..)),
            _ => {
                let test = self.bird_test(is_import, 2);
                let [then, otherwise] = [(); 2]
                    .map(|()| self.several(1..=2, |writer, _| writer.bird_statement(is_import, depth - 1)).join(" "));
                format!("if {test} then {{ {then} }}{}", self.maybe(format!(" else {{ {otherwise} }}")))
            }
        }
    }

    fn frr_lists(&mut self) -> String {
        let lists = self.several(4..=4, |writer, list| {
            let entries = writer.several(2..=5, |writer, place| {
                let (action, (prefix, length)) =
                    (writer.pick(&["permit", "permit", "deny"]), writer.prefix(&SPACES[..2]));
                let longest = writer.0.u8(length.max(24)..=32);
                // Not in the order of the file.
                let number = (place * 7 + 3) % 5 + 1;
                match list % 2 {
                    0 if length < 23 => format!(
                        "ip prefix-list L{list} seq {number} {action} {prefix}{}\n",
                        writer.pick(&["", " ge 23", &format!(" le {longest}")])
                    ),
                    0 => format!("ip prefix-list L{list} seq {number} {action} {prefix}\n"),
                    _ => format!(
                        "access-list L{list} seq {number} {action} {prefix}{}\n",
                        writer.pick(&["", "", " exact-match"])
                    ),
                }
            });
            // FRR refuses an entry that a list already has.
            let mut seen = std::collections::BTreeSet::new();
            String::from_iter(entries.into_iter().filter(|entry| {
                seen.insert(entry.split([' ', '\n']).find(|word| word.contains('/')).map(str::to_owned))
            }))
        });
        lists.concat()
    }

    fn frr_map(&mut self, name: &str) -> String {
        let last = self.maybe(format!("route-map {name} permit 99\n"));
        let clauses = self.several(2..=4, |writer, place| {
            let (action, by_prefix, by_access) =
                (writer.pick(&["permit", "permit", "deny"]), writer.pick(&[0, 2]), writer.pick(&[1, 3]));
            let by_tag = if name == "STATIC" { " match tag 1\n" } else { " match interface wan0\n" };
            let tests = [
                format!(" match ip address prefix-list L{by_prefix}\n"),
                format!(" match ip address L{by_access}\n"),
                by_tag.to_owned(),
            ];
            let changes = [
                format!(" set metric {}\n", writer.0.u8(1..)),
                " set metric-type type-1\n".to_owned(),
                format!(" set tag {}\n", writer.0.u8(1..)),
            ];
            let [first, second] = [(); 2].map(|()| tests[writer.0.usize(..3)].clone());
            format!(
                "route-map {name} {action} {}\n{first}{}{}",
                50 - place * 10,
                writer.maybe(second),
                changes.map(|change| writer.maybe(change)).concat()
            )
        });
        clauses.concat() + &last
    }
}

pub fn bird(seed: u64) -> Result<()> {
    let mut writer = Writer(Rng::with_seed(seed));
    let [even, odd] = [0, 1].map(|half| {
        let route = |(byte, length): &(u8, u8)| {
            format!("route 198.18.{byte}.0/{length} {}; ", writer.pick(&["via 192.0.2.2", "blackhole", "unreachable"]))
        };
        String::from_iter(SUBNETS.iter().skip(half).step_by(2).map(route))
    });
    let [export, import] = [false, true]
        .map(|is_import| writer.several(3..=5, |writer, _| writer.bird_statement(is_import, 2)).join("\n  "));
    let [first, second, third] = [(); 3].map(|()| {
        let cost = format!("cost {};", writer.0.u8(1..));
        writer.maybe(cost)
    });
    let stubs = writer.pick(&[
        r#""l*""#,
        r#"-"lo", "l*", "svc?""#,
        r#"10.1.1.0/24, "svc0""#,
        r#""lo" 10.255.0.0/16, 10.1.0.0/16"#,
        r#"-"wan0", -"eth*", "*""#,
    ]);
    let (area, area_type) = writer.pick(&[
        ("", "normal"),
        ("stub;", "stub"),
        ("stub; summary; default cost 9;", "stub"),
        ("nssa;", "nssa"),
    ]);
    let config = format!(
        r#"router id 10.255.0.1;
function is_longer(int longest) {{ if net.len > longest then return true; return false; }}
filter advertised {{
  {export}
  accept;
}}
filter used {{
  if source ~ [ RTS_OSPF, RTS_OSPF_IA ] then accept;
  {import}
  accept;
}}
protocol direct {{ ipv4; interface "wan0"; }}
protocol kernel {{ learn; ipv4 {{ export all; }}; }}
protocol static even {{ ipv4; {even}}}
protocol static odd {{ ipv4; {odd}}}
protocol ospf v2 ospf1 {{
  ipv4 {{ import filter used; export filter advertised; }};
  area 0 {{ interface "eth0" {{ hello 1; {first} }}; interface {stubs} {{ stub; {second} }}; }};
  area 1 {{ {area} interface "eth*" {{ type ptp; hello 1; {third} }}; }};
}}"#
    );
    let notes: &[&str] = if area_type == "nssa" { &[INTO_THE_NSSA] } else { &[] };
    agree(
        &Writer::case(Files::Bird(config), area_type, notes),
        &["router: 10.255.0.2 ", "near: 10.0.2.0/24 inter-area"],
    )
}

pub fn frr(seed: u64) -> Result<()> {
    let mut writer = Writer(Rng::with_seed(seed));
    let statics = SUBNETS.map(|(byte, length)| {
        format!(
            "ip route 198.18.{byte}.0/{length} {}{}\n",
            writer.pick(&["192.0.2.2", "blackhole"]),
            writer.pick(&["", " tag 1", " tag 2"])
        )
    });
    let links = ["eth0", "eth1"].map(|name| {
        let cost = format!(" ip ospf cost {}\n", writer.0.u8(1..));
        format!("interface {name}\n ip ospf network point-to-point\n ip ospf hello-interval 1\n{}", writer.maybe(cost))
    });
    let (area, area_type) = writer.pick(&[
        ("", "normal"),
        (" area 1 stub\n", "stub"),
        (" area 1 nssa\n", "nssa"),
        (" area 1 stub no-summary\n area 1 default-cost 9\n", "stub"),
    ]);
    let options = [
        format!(" auto-cost reference-bandwidth {}\n", writer.0.u32(1000..200_000)),
        format!(" default-metric {}\n", writer.0.u8(1..)),
        format!(" network {} area {}\n", writer.pick(&["10.1.0.0/16", "10.1.1.0/24"]), writer.0.u8(..2)),
        format!(" network {} area 0\n", writer.pick(&["10.254.0.0/15", "10.255.0.0/16"])),
        format!(" default-information originate always{}\n", writer.pick(&["", " metric 5", " metric-type 1"])),
        " distribute-list L1 out static\n".to_owned(),
        " redistribute connected\n".to_owned(),
    ];
    let options = options.map(|option| writer.maybe(option)).concat();
    let [of_static, of_kernel] = [(); 2].map(|()| writer.pick(&["", " metric 44", " metric-type 1"]));
    let ospfd = format!(
        "{}{}{}{}router ospf\n ospf router-id 10.255.0.1\n passive-interface lan0\n network 10.0.1.0/30 area 0\n network 10.0.2.0/24 area 1\n\
         {area}{options} redistribute static{of_static} route-map STATIC\n redistribute kernel{of_kernel} route-map KERNEL\n",
        writer.frr_lists(),
        writer.frr_map("STATIC"),
        writer.frr_map("KERNEL"),
        links.concat()
    );
    let files = Files::Frr(vec![("staticd", statics.concat()), ("ospfd", ospfd)]);
    agree(&Writer::case(files, area_type, &[]), &["router: 172.16.1.0/24 ", "near: 10.0.2.0/24 inter-area"])
}
