"""The check that stands between an engine's answer and the user. It imports neither engine."""

from sysrisk_cvx.engines.certificate.audit import Audit, audit, constraint_violation, require_passed

__all__ = ["Audit", "audit", "constraint_violation", "require_passed"]
