//! What to tell someone who has asked for a name that nobody serves.

use super::target_info::TargetInfo;

const MOST_MATCHES: usize = 3;

/// Empty if there is nothing to say.
pub fn advice_on(name: &str, targets: &[TargetInfo]) -> String {
    match targets.iter().find(|target| target.name() == Some(name)) {
        Some(holder) => format!("process {} has the name, but is stopped or ending", holder.pid()),
        None => match &near_matches(name, targets.iter().filter_map(TargetInfo::name))[..] {
            [] => String::new(),
            names => format!(
                "did you mean {}?",
                Vec::from_iter(names.iter().map(|name| format!("{name:?}"))).join(" or ")
            ),
        },
    }
}

/// The nearest come first.
fn near_matches<'a>(name: &str, others: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let wanted = name.to_lowercase();
    let nearness = |other: &'a str| {
        let lowered = other.to_lowercase();
        let edits = edits(&wanted, &lowered);
        let is_near = edits <= wanted.chars().count().div_ceil(3)
            || lowered.contains(&wanted)
            || wanted.contains(&lowered);
        is_near.then_some((edits, other))
    };
    let near = std::collections::BTreeSet::from_iter(others.filter_map(nearness));
    near.into_iter().take(MOST_MATCHES).map(|(_, name)| name).collect()
}

/// Levenshtein's distance.
fn edits(one: &str, other: &str) -> usize {
    let mut row = Vec::from_iter(0..=other.chars().count());
    for left in one.chars() {
        let mut diagonal = row[0];
        row[0] += 1;
        for (column, right) in other.chars().enumerate() {
            let least = (diagonal + usize::from(left != right))
                .min(row[column] + 1)
                .min(row[column + 1] + 1);
            diagonal = std::mem::replace(&mut row[column + 1], least);
        }
    }
    row[row.len() - 1]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slips_and_parts_are_near() {
        let names = ["models/small", "models/large", "shout", "shout", "camera"];
        let near = |name| near_matches(name, names.into_iter());
        assert_eq!(
            [near("SHUOT"), near("modles/smal"), near("small")],
            [["shout"], ["models/small"], ["models/small"]]
        );
        assert_eq!((near("models").len(), near("printer").len()), (2, 0));
    }
}
