//! The picture of the topology.

use crate::harness::{At, FIVE, converged};
use crowfly::internals::status::{Filter, Picture, PictureFormat};
use roxmltree::{Document, ParsingOptions};

fn whole(topology: &str, filter: &Filter) -> Picture {
    let network = converged(topology);
    let mut picture = Picture::new(At(&network, 1).router(), filter).unwrap();
    (2..=network.nodes.len()).for_each(|other| picture.add_areas(At(&network, other).router(), filter).unwrap());
    picture
}

/// Each link as the last bytes of its ends' IDs, its costs and its marks.
fn links(picture: &Picture) -> Vec<String> {
    let name = |node: usize| match picture.nodes[node].network {
        Some(_) => "lan".to_owned(),
        None => picture.nodes[node].id.octets()[3].to_string(),
    };
    let lines = picture.links.iter().map(|line| {
        let marks = [(line.designated, " DR"), (line.r#virtual, " virtual"), (line.on_shortest_path, " tree")];
        let marks: String = marks.iter().filter(|mark| mark.0).map(|mark| mark.1).collect();
        format!("{}-{} {}/{}{marks}", name(line.from), name(line.to), line.cost, line.reverse_cost.unwrap_or(0))
    });
    lines.collect()
}

#[test]
fn costs_the_designated_router_and_the_tree_are_marked() {
    let picture = whole(FIVE, &Filter::default());
    let wanted = ["1-2 1/1 tree", "1-3 5/8", "2-lan 2/0 tree", "3-lan 2/0 tree", "4-lan 2/0 DR tree", "3-5 10/10"];
    assert_eq!(links(&picture), wanted);
    assert_eq!((picture.nodes.len(), picture.areas.len()), (6, 2));
    let voice = whole(FIVE, &Filter { topology: Some("voice".into()), ..Filter::default() });
    assert_eq!(links(&voice)[1], "1-3 1/1 tree");
}

#[test]
fn parallel_and_virtual_links_are_each_drawn() {
    let topology = "
routers:
  r1: {ospf: {areas: {1: {virtual-links: [{router-id: 10.255.0.2}]}}}}
  r2: {ospf: {areas: {1: {virtual-links: [{router-id: 10.255.0.1}]}}}}
links:
  - {ends: [r1, r2], area: 1, cost: 3, reverse-cost: 4}
  - {ends: [r1, r2], area: 1, cost: 5, reverse-cost: 6}";
    assert_eq!(links(&whole(topology, &Filter::default())), ["1-2 3/4 virtual tree", "1-2 3/4 tree", "1-2 5/6"]);
}

#[test]
fn a_hostile_name_stays_text_in_every_format() {
    const NAME: &str = "</text><script>x()</script>\"]; evil [a=\"\\N &lt;\u{1b}\n\u{ffff}";
    let mut picture = whole(FIVE, &Filter::default());
    picture.name_routers(|_| Some(NAME.to_owned()));
    picture.topology = Some(NAME.to_owned());
    for format in [PictureFormat::Svg, PictureFormat::Html] {
        let text = picture.render(format).unwrap();
        let options = ParsingOptions { allow_dtd: true, ..ParsingOptions::default() };
        let document = Document::parse_with_options(&text, options).unwrap();
        assert!(!document.descendants().any(|node| node.has_tag_name("script")));
        assert!(document.descendants().any(|node| node.text().is_some_and(|text| text.starts_with(&NAME[..46]))));
    }
    let dot = picture.render(PictureFormat::Dot).unwrap();
    let unquoted: String = dot.replace("\\\\", "").replace("\\\"", "").split('"').step_by(2).collect();
    assert!(dot.contains("evil") && !unquoted.contains("evil") && !dot.contains('\u{1b}'), "{dot}");
}

#[test]
fn a_hundred_routers_are_drawn_on_the_page_with_none_covering_another() {
    let mut random = fastrand::Rng::with_seed(3);
    let routers: String = (1..=100).map(|router| format!("  r{router}: {{}}\n")).collect();
    let links: String = (2..=100).map(|far| format!("- {{ends: [r{}, r{far}]}}\n", random.usize(1..far))).collect();
    let picture = whole(&format!("routers:\n{routers}links:\n{links}"), &Filter::default());
    let text = picture.render(PictureFormat::Svg).unwrap();
    assert_eq!(text, picture.render(PictureFormat::Svg).unwrap());
    let document = Document::parse(&text).unwrap();
    let number = |node: roxmltree::Node<'_, '_>, name| node.attribute(name).unwrap().parse::<f64>().unwrap();
    let boxes = document.descendants().filter(|node| node.has_tag_name("rect") && node.has_attribute("stroke"));
    let boxes: Vec<_> = boxes.collect();
    assert_eq!(boxes.len(), 100);
    let axes = [("x", "width"), ("y", "height")];
    for (index, &a) in boxes.iter().enumerate() {
        for &b in &boxes[..index] {
            let before = |a, b, (at, size)| number(a, at) + number(a, size) < number(b, at);
            assert!(axes.iter().any(|&axis| before(a, b, axis) || before(b, a, axis)));
            assert!(
                axes.iter()
                    .all(|(at, size)| (number(a, at) - number(b, at)).abs() < number(document.root_element(), size))
            );
        }
    }
}
