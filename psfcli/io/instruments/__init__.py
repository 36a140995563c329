"""One reader per instrument. The first that recognises a file reads it."""

from psfcli.io.fitsfile import FitsFile
from psfcli.io.instruments.challenge import Challenge
from psfcli.io.instruments.charis import Charis
from psfcli.io.instruments.generic import Reader
from psfcli.io.instruments.gpi import Gpi
from psfcli.io.instruments.jwst import Jwst
from psfcli.io.instruments.naco import Naco
from psfcli.io.instruments.nirc2 import Nirc2
from psfcli.io.instruments.own import Own
from psfcli.io.instruments.sphere import Sphere
from psfcli.io.instruments.unconfirmed import Eris, Lmircam
from psfcli.io.instruments.vip import Vip

READERS = (Own, Jwst, Nirc2, Gpi, Charis, Sphere, Naco, Eris, Lmircam, Challenge, Vip, Reader)


def reader_for(file: FitsFile, name: str | None) -> type[Reader]:
    return next(r for r in READERS if (r.name == name if name else r.recognises(file)))
