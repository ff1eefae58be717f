mod documents;
mod model;
mod parts;
mod properties;
mod shapes;
