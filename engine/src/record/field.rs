//! The table of fields: each one's name, kind and place.

use std::fmt;
use std::mem::offset_of;
use std::ops::Range;
use std::time::{Duration, UNIX_EPOCH};

use super::Value;
use super::layout::{Buffer, Fixed};

/// The variant of [`Value`] that a field holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Number,
    Duration,
    Time,
    Date,
    Text,
}

impl Kind {
    /// The inverse of [`Value::to_integer`].
    #[inline]
    pub fn value_of(self, integer: u64) -> Value<'static> {
        let nanos = || Duration::from_nanos(integer);
        match self {
            Self::Number | Self::Text => Value::Number(integer),
            Self::Duration => Value::Duration(nanos()),
            Self::Time => Value::Time(UNIX_EPOCH + nanos()),
            Self::Date => Value::Date(UNIX_EPOCH + nanos()),
        }
    }

    pub fn of(value: Value<'_>) -> Self {
        match value {
            Value::Number(_) => Self::Number,
            Value::Duration(_) => Self::Duration,
            Value::Time(_) => Self::Time,
            Value::Date(_) => Self::Date,
            Value::Text(_) => Self::Text,
        }
    }
}

/// Where a field's value comes from.
pub(super) enum Place {
    Fixed(Range<usize>),
    Buffer(Buffer),
    CommandType,
    Computed,
}

const fn width_of<T>(_member: fn(&Fixed) -> &T) -> usize {
    size_of::<T>()
}

/// The place of a member of [`Fixed`].
macro_rules! at {
    ($($member:ident).+) => {{
        let start = offset_of!(Fixed, $($member).+);
        Place::Fixed(start..start + width_of(|fixed| &fixed.$($member).+))
    }};
}

macro_rules! fields {
    ($(#[doc = $doc:literal] $variant:ident = $name:literal, $kind:ident, $place:expr;)+) => {
        /// A field of a log record, stored or computed.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Field {
            $(#[doc = concat!("`", $name, "`.", $doc)] $variant,)+
        }

        impl Field {
            /// Every field.
            pub const ALL: &'static [Self] = &[$(Self::$variant),+];

            /// The name used in traces and reports, such as `ADADURA`.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }

            #[inline]
            pub(crate) const fn kind(self) -> Kind {
                match self {
                    $(Self::$variant => Kind::$kind,)+
                }
            }

            #[inline]
            pub(super) const fn place(self) -> Place {
                match self {
                    $(Self::$variant => const { $place },)+
                }
            }
        }
    };
}

fields! {
    /// The record's number in its nucleus.
    Sequence = "SEQ", Number, at!(sequence);
    /// The database.
    Dbid = "DBID", Number, at!(dbid);
    /// The cluster member.
    Nucid = "NUCID", Number, at!(nucid);
    /// The two-character command code.
    Code = "CMD", Text, at!(code);
    /// `SIMPLE`, `COMPLEX`, `UPDATE` or empty.
    CommandType = "CMDTYPE", Text, Place::CommandType;
    /// The command ID.
    CommandId = "CID", Text, at!(command_id);
    /// The file number.
    File = "FILE", Number, at!(file);
    /// The file's name.
    FileName = "FILENAME", Text, at!(file_name);
    /// The number of the database record.
    Isn = "ISN", Number, at!(isn);
    /// How many records were found.
    IsnQuantity = "ISNQ", Number, at!(isn_quantity);
    /// The response code.
    Response = "RSP", Number, at!(response);
    /// The response subcode.
    Subcode = "RSPSUB", Number, at!(subcode);
    /// The thread that ran the command.
    Thread = "THREAD", Number, at!(thread);
    /// Always 1.
    Commands = "COMMANDS", Number, Place::Computed;
    /// When the command arrived.
    StartTime = "STRTTIME", Time, at!(start_time);
    /// STRTTIME plus TOTDURA.
    EndTime = "ENDTIME", Time, Place::Computed;
    /// The day of STRTTIME, in UTC.
    Date = "DATE", Date, Place::Computed;
    /// The hour of STRTTIME, in UTC.
    Hour = "HOUR", Number, Place::Computed;
    /// The time spent processing.
    ProcessingTime = "ADADURA", Duration, at!(processing_time);
    /// The time spent queued.
    QueueTime = "CQDURA", Duration, at!(queue_time);
    /// ADADURA plus CQDURA.
    TotalTime = "TOTDURA", Duration, Place::Computed;
    /// The response time if one was given, else TOTDURA.
    ResponseTime = "CMDRESP", Duration, at!(response_time);
    /// Index I/Os.
    AssociatorIos = "ASSOIO", Number, at!(associator_ios);
    /// Data I/Os.
    DataIos = "DATAIO", Number, at!(data_ios);
    /// Work area I/Os.
    WorkIos = "WORKIO", Number, at!(work_ios);
    /// ASSOIO plus DATAIO plus WORKIO.
    Ios = "IOS", Number, Place::Computed;
    /// Accounting information.
    Account = "ACCTINFO", Text, at!(account);
    /// The caller's machine.
    CpuId = "CPUID", Text, at!(caller_id.cpu);
    /// The job class.
    JobClass = "JOBCLASS", Text, at!(job_class);
    /// `JOB`, `STC` or `TSU`, then JOBNUM.
    JobId = "JOBID", Text, at!(job_id);
    /// The job's name.
    JobName = "JOBNAME", Text, at!(job_name);
    /// The job's number.
    JobNumber = "JOBNUM", Text, at!(job_id.number);
    /// The terminal's network name.
    TerminalName = "LUNAME", Text, at!(terminal_name);
    /// The caller's address space.
    AddressSpace = "OPSYSID", Text, at!(caller_id.address_space);
    /// The job step.
    StepName = "STEPNAME", Text, at!(step_name);
    /// The caller's virtual machine.
    VmId = "VMID", Text, at!(caller_id.vm);
    /// The calling program.
    CallingProgram = "CALLPGM", Text, at!(calling_program);
    /// CPUID, VMID, OPSYSID and UBUID, each at its full width.
    CallerId = "CQEUID", Text, at!(caller_id);
    /// The last eight bytes of CQEUID.
    UserBlockId = "UBUID", Text, at!(caller_id.user_block);
    /// The ID under which the user's transaction data is kept.
    EtId = "ETID", Text, at!(et_id);
    /// The security system's user.
    SecurityUser = "SECUID", Text, at!(security_user);
    /// The security system's group.
    SecurityGroup = "SECGID", Text, at!(security_group);
    /// The terminal ID.
    TerminalId = "TID", Text, at!(terminal_id);
    /// 1 on a transaction's first command, else 0.
    TransactionCount = "TPTRANCT", Number, at!(transaction_count);
    /// The transaction's name.
    TransactionName = "TPTRANNM", Text, at!(transaction_name);
    /// The user.
    UserId = "TPUSERID", Text, at!(user_id);
    /// The transaction's ID.
    TransactionId = "TRANSID", Text, at!(transaction_id);
    /// The unit of work: six bytes of instance, two of sequence.
    UnitOfWork = "UOWID", Text, at!(unit_of_work);
    /// A number that ascends with each new user.
    UserNumber = "UQUID", Number, at!(user_number);
    /// The caller's environment, such as `CICS`.
    UserType = "USERTYPE", Text, at!(user_type);
    /// The Natural program.
    NaturalProgram = "NATPROG", Text, at!(natural_program);
    /// The format buffer.
    FormatBuffer = "FB", Text, Place::Buffer(Buffer::Format);
    /// The record buffer.
    RecordBuffer = "RB", Text, Place::Buffer(Buffer::Record);
    /// The search buffer.
    SearchBuffer = "SB", Text, Place::Buffer(Buffer::Search);
    /// The value buffer.
    ValueBuffer = "VB", Text, Place::Buffer(Buffer::Value);
    /// The ISN buffer.
    IsnBuffer = "IB", Text, Place::Buffer(Buffer::Isn);
    /// The multifetch buffer.
    MultifetchBuffer = "MB", Text, Place::Buffer(Buffer::Multifetch);
    /// The area that holds user-defined fields.
    UserArea = "USERAREA", Text, Place::Buffer(Buffer::User);
}

impl Field {
    /// Finds a field by its name, in any letter case.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|field| field.name().eq_ignore_ascii_case(name))
    }

    /// Where its value lies in the fixed part, if it always does.
    pub(crate) fn stored_at(self) -> Option<Range<usize>> {
        match self.place() {
            Place::Fixed(range) if self != Self::ResponseTime => Some(range),
            _ => None,
        }
    }

    /// The buffer that this field stands for, if it is one.
    pub fn buffer(self) -> Option<Buffer> {
        match self.place() {
            Place::Buffer(buffer) => Some(buffer),
            _ => None,
        }
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
