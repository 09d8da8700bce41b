"""Keep the name by which earlier releases' pickled results know their proof log."""

from lagjax._proofs.proof_log import ProofLog

Transcript = ProofLog
