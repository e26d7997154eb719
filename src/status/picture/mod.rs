//! A picture of the areas that a router knows, with costs, designated routers and its shortest paths.

mod dot;
mod layout;
mod model;
mod svg;

pub use layout::place;
pub use model::Picture;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum PictureFormat {
    Dot,
    Svg,
    Html,
}

impl Picture {
    pub fn render(&self, format: PictureFormat) -> Result<String, String> {
        if self.links.iter().any(|line| line.from.max(line.to) >= self.nodes.len()) {
            return Err("a link of the picture leads nowhere".to_owned());
        }
        match format {
            PictureFormat::Dot => Ok(dot::render(self)),
            PictureFormat::Svg => svg::render(self),
            PictureFormat::Html => svg::render(self).map(|drawing| svg::page(self, &drawing)),
        }
    }
}
