//! ADARUN's keywords, and their abbreviations.

use crate::record::text::nearest;

/// A keyword can be shortened as far as its dot. `#` stands for a number.
const KEYWORDS: &str = "\
    AO.SLOG ARE.XCLUDE ARM.NAME ASS.OCACHE ASY.TVS CACH.E CACT.IVATE CASSOD.SP CASSOE.XT CASSOH.SP \
    CASSOM.AXS CASSOV64 CB.UFNO CC.TIMEOUT CDATAD.SP CDATAE.XT CDATAH.SP CDATAM.AXS CDATAV64 \
    CDE.MAND CDI.SPSTAT CDX# CE.XCLUDE CF.ILE CLOGB.MAX CLOGD.EV CLOGL.AYOUT CLOGMA.X CLOGMR.G \
    CLOGS.IZE CLUCACHEE.XTRA CLUCACHEN.AME CLUCACHES.IZE CLUCACHET.YPE CLUCACHEU.NCHANGED \
    CLUG.ROUPNAME CLULOCKN.AME CLULOCKS.IZE CLUS.TER CMAD.DR CMAX.CSPS CMD.QMODE CMF.IX CMLA.DDR \
    CMLF.IX CMLSC.OPE CMLSI.ZE CMSC.OPE CMSI.ZE CR.ETRY CS.TORAGE CT CWORK2.FAC CWORK3.FAC \
    CWORKS.TORAGE CX.FILE DA.TACACHE DB.ID DE.VICE DI.RRATIO DSF DSFE.X1 DT.P DUALCLD DUALCLS \
    DUALPLD DUALPLS EL.EMENTRATIO EX.CPVR FA.STPATH FM.XIO FO.RCE GR.OUPS HEX# IDTN.AME IDTP.SUP \
    IGNDI.B IGNDT.P INF.OBUFFERSIZE INTA.UTO INTN.AS LAR.GEPAGE LBP LCP LDE.UQP LDT.P LFI.OP LFP \
    LI LNKGNAME LOC.AL LOGA.BDX LOGBMAX LOGCB LOGCL.EX LOGF.B LOGG.ING LOGIB LOGIO LOGM.B LOGR.B \
    LOGSB LOGSI.ZE LOGUX LOGVB LOGVO.LIO LOGW.ARN LP LQ LRD.P LRP.L LS LU LWKP2 LWP ML.WTO MO.DE \
    MSGB.UF MSGC.ONSL MSGD.RUCK MSGP.RINT MXCANCEL MXCANCELW.ARN MXMSG MXMSGW.ARN MXS.TATUS MXTN.A \
    MXTS.X MXTT MXW.TOR NA.B NC NCL.OG NH NI.SNHQ NO.NDES NPLOG NPLOGB.UFFERS NQ.CID NS.ISN NT NU \
    NUC.ID NW.ORK1BUFFERS OP.ENRQ PA.MREQS PG.FIX PLOGD.EV PLOGR.Q PLOGSI.ZE PREFE.TCH PREFIC.MD \
    PREFIF.IL PREFN.REC PREFSB.L PREFST.DD PREFT.BL PREFXC.MD PREFXF.IL PROG.RAM QB.LKSIZE \
    REA.DONLY REP.LICATION REVF.ILTER REVI.EW REVIEWH.UBID REVLOGB.MAX REVLOGM.AX RPLCONNECTC.OUNT \
    RPLCONNECTI.NTERVAL RPLP.ARMS RPLS.ORT RPWARNINC.REMENT RPWARNINT.ERVAL RPWARNM.ESSAGELIMIT \
    RPWARNP.ERCENT RV.CLIENT SMF SMF89 SMFDETAIL SMFINTERVAL SMFRECNO SMFSUBSYS SMG.T SO.RTCACHE \
    SP.T SR.LOG SU.BMPSZ SV.C SW.ITCHNR TAP.EREL TAR.GETID TAS.KCTGY TCPI.P TCPU.RL TE.MPCACHE \
    TF.LUSH TL.SCMD TMD.RQ TME.TDATA TMG.TT TML.OG TMM.SGSEV TMR.ESTART TMS.YNCMGR TMT.CIDPREF \
    TNAA TNAE TNAX TT UEX# UEXSMF UT.IONLY V64.BIT VI.STA WO.RKCACHE";

/// The full keyword that an upper-case word stands for.
pub fn find(word: &str) -> Option<String> {
    let stands_for = |keyword: &&str| match keyword.split_once(['.', '#']) {
        Some((stem, "")) => word.strip_prefix(stem).is_some_and(|number| {
            (1..=2).contains(&number.len()) && number.bytes().all(|byte| byte.is_ascii_digit())
        }),
        Some((stem, rest)) => word.strip_prefix(stem).is_some_and(|more| rest.starts_with(more)),
        None => *keyword == word,
    };
    let matches = KEYWORDS.split(' ').filter(stands_for);
    let full = matches
        .map(|keyword| if keyword.ends_with('#') { word.into() } else { keyword.replace('.', "") });
    // A keyword in full wins over another's abbreviation.
    full.min_by_key(String::len)
}

pub fn suggest(word: &str) -> Option<String> {
    let full = KEYWORDS.replace('.', "").replace('#', "1");
    let one_slip = || {
        let slips = |keyword: &&str| strsim::damerau_levenshtein(word, keyword);
        let effective = super::parameters::effective_keywords();
        effective
            .filter(|keyword| word.len() < 32 && slips(keyword) == 1)
            .max_by_key(|k| k.len() == word.len())
    };
    one_slip().or_else(|| nearest(word, full.split(' '))).map(str::to_owned)
}
