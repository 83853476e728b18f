//! A table's column of message types. It is left out while nobody states one.

pub struct TypeColumn {
    width: Option<usize>,
}

impl TypeColumn {
    pub fn of(types: impl Iterator<Item = Option<String>>) -> Self {
        Self { width: types.flatten().map(|text| text.chars().count().max("TYPE".len())).max() }
    }

    pub fn heading(&self) -> String {
        self.cell(Some("TYPE".into()))
    }

    /// With the gap to the next column.
    pub fn cell(&self, text: Option<String>) -> String {
        let text = text.as_deref().unwrap_or("-");
        self.width.map_or(String::new(), |width| format!("{text:width$}  "))
    }
}
