"""The command ``pylops-pdmm``, which is thin over the public interface."""
