//! The publisher, and its loans.

use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

use crossmem::{Publisher, SampleLoan};

use crate::arguments::{self, Patience, bytes, close, required};
use crate::held::Held;
use crate::status::{Result, give, run};
use crate::topic_options::{crossmem_publisher_options, for_publisher};

/// Writes each message of a topic once, for any number of subscribers.
pub struct crossmem_publisher {
    loans: Held<SampleLoan<'static>>,
    publisher: Publisher,
}

/// Shared memory in which to build a message of a topic. Publish it or cancel it.
#[repr(C)]
pub struct crossmem_sample_loan {
    /// Aligned to 16 bytes, and not cleared.
    data: *mut c_void,
    /// Lower this to publish less.
    len: usize,
    /// The library's own.
    token: u64,
}

impl crossmem_publisher {
    #[inline(always)]
    pub(crate) fn loan(&'static self, len: usize, timeout_ms: i64) -> Result<SampleLoan<'static>> {
        Ok(match Patience::of(timeout_ms) {
            Patience::Forever => self.publisher.loan(len)?,
            Patience::None => self.publisher.try_loan(len)?,
            Patience::For(limit) => self.publisher.loan_timeout(len, limit)?,
        })
    }
}

/// Joins a topic, whose name is like a target's. `options` may be null. It starts svcd if need be,
/// and has a thread for svcd.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_publisher_open(
    name: *const c_char,
    options: *const crossmem_publisher_options,
    publisher: Option<&mut MaybeUninit<Box<crossmem_publisher>>>,
) -> c_int {
    give(publisher, || {
        // SAFETY: the header asks this of C.
        let options = unsafe { for_publisher(arguments::topic(name)?, options) }?;
        Ok(Box::new(crossmem_publisher { loans: Held::default(), publisher: options.create()? }))
    })
}

/// Leaves the topic, and sets `*publisher` to null. Subscribers can still read what it has published.
/// It is refused while a loan is unfinished.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_publisher_close(
    publisher: Option<&mut Option<Box<crossmem_publisher>>>,
) -> c_int {
    close(publisher, |publisher| publisher.loans.count())
}

/// Publishes a copy of up to 1 GiB. Only a lossless publisher waits, and gives response 255 after the timeout.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_publisher_publish(
    publisher: Option<&'static crossmem_publisher>,
    data: *const c_void,
    len: usize,
    timeout_ms: i64,
) -> c_int {
    run(|| {
        // SAFETY: the header asks this of C.
        let data = unsafe { bytes(data, len) }?;
        let mut loan = required(publisher, "publisher")?.loan(len, timeout_ms)?;
        loan.copy_from_slice(data);
        Ok(loan.publish()?)
    })
}

/// Gives space for a message of `len` bytes. It waits as `crossmem_publisher_publish` does.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_publisher_loan(
    publisher: Option<&'static crossmem_publisher>,
    len: usize,
    timeout_ms: i64,
    loan: Option<&mut MaybeUninit<crossmem_sample_loan>>,
) -> c_int {
    give(loan, || {
        let publisher = required(publisher, "publisher")?;
        let mut guard = publisher.loan(len, timeout_ms)?;
        Ok(crossmem_sample_loan {
            data: guard.as_mut_ptr().cast(),
            len,
            token: publisher.loans.keep(guard),
        })
    })
}

/// Shows the message to every subscriber. This never waits.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_sample_loan_publish(
    publisher: Option<&crossmem_publisher>,
    loan: Option<&crossmem_sample_loan>,
) -> c_int {
    run(|| {
        let &crossmem_sample_loan { len, token, .. } = required(loan, "loan")?;
        let objection =
            |loan: &SampleLoan<'_>| (len > loan.len()).then_some("len is more than was loaned");
        required(publisher, "publisher")?.loans.finish(token, objection, |mut loan| {
            loan.truncate(len);
            Ok(loan.publish()?)
        })
    })
}

/// Gives the space back.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_sample_loan_cancel(
    publisher: Option<&crossmem_publisher>,
    loan: Option<&crossmem_sample_loan>,
) -> c_int {
    run(|| required(publisher, "publisher")?.loans.discard(required(loan, "loan")?.token))
}

/// Waits until there are at least `least` subscribers, and gives how many there are. With 0, it only counts them.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_publisher_wait_for_subscribers(
    publisher: Option<&crossmem_publisher>,
    least: usize,
    timeout_ms: i64,
    count: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    let limit = Patience::of(timeout_ms).limit();
    give(count, || {
        Ok(required(publisher, "publisher")?
            .publisher
            .wait_for_subscribers_timeout(least, limit)?)
    })
}

/// Gives the descriptor for poll or epoll. Do not read from it, or close it.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_publisher_fd(
    publisher: Option<&crossmem_publisher>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> c_int {
    give(fd, || Ok(required(publisher, "publisher")?.publisher.as_raw_fd()))
}

/// Makes the descriptor readable once the count of subscribers has changed, or a loan that was
/// refused is worth another try. Call it before each wait.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_publisher_arm(publisher: Option<&crossmem_publisher>) -> c_int {
    run(|| Ok(required(publisher, "publisher")?.publisher.arm()?))
}
