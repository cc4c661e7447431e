"""JupyterLab's view of the project, in which the stored results can be read but not saved over."""

from jupyter_server.services.contents.largefilemanager import AsyncLargeFileManager
from tornado.web import HTTPError

_STORED = ("results/paper/", "results/quick/")


class ProtectedResults(AsyncLargeFileManager):
    """The contents manager of `make lab`. Only run_all.py may write what the check compares against."""

    def is_writable(self, path: str) -> bool:
        return not path.lstrip("/").startswith(_STORED) and super().is_writable(path)

    async def save(self, model: dict, path: str = "") -> dict:
        if path.lstrip("/").startswith(_STORED):
            raise HTTPError(403, "This is a stored result. Make your changes in the folder notebooks/.")
        return await super().save(model, path)
