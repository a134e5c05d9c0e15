"""Files that the readers' tests make for themselves."""

import io
import os
import subprocess
import sys
import zipfile

import bayes_oussm as bo


def opened(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def read(content, **options):
    files = {name: opened(options.pop(name)) for name in ("metadata", "taxonomy") if name in options}
    return bo.read(opened(content), **files, **options)


def workbook(rows, formats=None, epoch=None):
    import openpyxl

    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for column, spelling in (formats or {}).items():
        for cell in book.active[column][1:]:
            cell.number_format = spelling
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def edited(archive, old, new):
    source = zipfile.ZipFile(io.BytesIO(archive))
    return zipped({name: source.read(name).replace(old, new) for name in source.namelist()})


def artifact(kind, name, content):
    return zipped({"0a1b/metadata.yaml": f"uuid: 0a1b\ntype: {kind}\n", f"0a1b/data/{name}": content})


def read_under_a_cap(paths, **options):
    script = f"""import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
import bayes_oussm as bo
for name in sys.argv[1:]:
    try:
        bo.read(name, **{options})
    except bo.InputError as error:
        print(error)"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", script, *map(str, paths)]
    run = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()
