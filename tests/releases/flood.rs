//! Released clients and today's flood one full pool together.

use crate::peer::{Order, Role};
use crate::version::{Version, releases};

const ELEMENTS: u32 = 20;
const BUFFERS: u32 = 2;
const POOL_BYTES: usize = 4096 * BUFFERS as usize;

/// Two released clients and two of today's post with these lengths. `check` is given the most
/// elements and bytes that were in flight at once.
fn flood(lengths: [usize; 4], check: impl Fn(usize, usize)) {
    for release in releases() {
        let versions = [Version::Released(release), Version::Today];
        for (target, svcd) in
            versions.into_iter().flat_map(|target| versions.map(|svcd| (target, svcd)))
        {
            println!("target: {}, svcd: {}", target.name(), svcd.name());
            let site = svcd.site();
            let mut gauge =
                target.peer(&site, Role::Gauge { elements: ELEMENTS, buffers: BUFFERS });
            let mut flooders = [0, 0, 1, 1].map(|index| versions[index].peer(&site, Role::Client));
            for (flooder, len) in flooders.iter_mut().zip(lengths) {
                flooder.tell(Order::Stream(Some(len)));
            }
            let mut most = (0, 0);
            for _ in 0..3 {
                // If one of them starves, no answer comes.
                gauge.tell((flooders.len(), 40));
                let (elements, bytes): (usize, usize) = gauge.hear();
                assert!(
                    elements <= ELEMENTS as usize && bytes <= POOL_BYTES,
                    "{elements}, {bytes}"
                );
                most = (elements.max(most.0), bytes.max(most.1));
            }
            check(most.0, most.1);
        }
    }
}

#[test]
fn nobody_starves_and_nc_holds() {
    flood([64; 4], |elements, _| assert_eq!(elements, ELEMENTS as usize));
}

#[test]
fn nobody_starves_and_nab_holds() {
    flood([1024; 4], |_, bytes| assert_eq!(bytes, POOL_BYTES));
}

#[test]
fn posts_that_need_the_whole_pool_get_through_among_small_ones() {
    flood([368, POOL_BYTES, 368, POOL_BYTES], |_, bytes| assert_eq!(bytes, POOL_BYTES));
}
