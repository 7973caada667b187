//! The macros with which `file` declares the configuration's shape.

/// Declares mappings in which every key is optional and an unknown key is an error.
macro_rules! sections {
    ($($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $key:ident: $type:ty,)* })*) => {$(
        #[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
        $(#[$doc])*
        #[serde(default, deny_unknown_fields)]
        pub struct $name { $($(#[$meta])* pub $key: $type,)* }
    )*};
}

/// Declares sections that inherit key by key.
macro_rules! inherited {
    ($($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $key:ident: $type:ty,)* })*) => {$(
        sections! { $(#[$doc])* $name { $($(#[$meta])* $key: $type,)* } }

        impl Inherit for $name {
            fn over(&self, base: &Self) -> Self {
                Self { $($key: self.$key.over(&base.$key),)* }
            }
        }
    )*};
}

pub trait Inherit {
    fn over(&self, base: &Self) -> Self;
}

impl<T: Clone> Inherit for Option<T> {
    fn over(&self, base: &Self) -> Self {
        self.as_ref().or(base.as_ref()).cloned()
    }
}

macro_rules! choices {
    ($($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $choice:ident,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
        #[serde(rename_all = "snake_case")]
        pub enum $name { $($(#[$meta])* $choice,)* }
    )*};
}

pub(super) use {choices, inherited, sections};
