mod documents;
mod model;
mod parts;
mod properties;
mod real_values;
mod shapes;
