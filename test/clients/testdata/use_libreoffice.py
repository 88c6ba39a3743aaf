"""Drives Base's row set, which is what its grid edits, and Calc's import."""
import os
import subprocess
import tempfile
import time

import uno
from com.sun.star.beans import PropertyValue
from com.sun.star.connection import NoConnectException
from com.sun.star.sdb.CommandType import TABLE
from com.sun.star.sheet.DataImportMode import SQL


def connect(pipe):
    local = uno.getComponentContext()
    resolver = local.ServiceManager.createInstanceWithContext("com.sun.star.bridge.UnoUrlResolver", local)
    for _ in range(600):
        try:
            return resolver.resolve(f"uno:{pipe}StarOffice.ComponentContext").ServiceManager
        except NoConnectException:
            time.sleep(0.2)
    raise TimeoutError("LibreOffice did not start")


def properties(**values):
    return tuple(PropertyValue(Name=name, Value=value) for name, value in values.items())


def show(rows):
    while rows.next():
        print([rows.getString(i + 1) for i in range(rows.MetaData.ColumnCount)])


def work(office, folder):
    sources = office.createInstance("com.sun.star.sdb.DatabaseContext")
    source = sources.createInstance()
    source.URL = "sdbc:postgresql:host={PGHOST} port={PGPORT} dbname={PGDATABASE}".format(**os.environ)
    source.User, source.Password = os.environ["PGUSER"], os.environ["PGPASSWORD"]
    source.DatabaseDocument.storeAsURL(f"file://{folder}/shop.odb", ())
    sources.registerObject("shop", source)
    conn = source.getConnection(source.User, source.Password)

    trades = conn.Tables.getByName("public.trades")
    print(trades.Type, trades.Columns.ElementNames, trades.Keys.getByIndex(0).Columns.ElementNames)

    def grid(table, where):
        rows = office.createInstance("com.sun.star.sdb.RowSet")
        rows.ActiveConnection, rows.CommandType, rows.Command = conn, TABLE, table
        rows.Filter, rows.ApplyFilter, rows.Order = where, True, '"id"'
        rows.execute()
        return rows

    rows = grid("public.trades", '"price" >= 198 AND "volume" <= 5000')
    show(rows)
    rows.first()
    rows.updateString(rows.findColumn("symbol"), "it's é")
    rows.updateRow()
    rows.next()
    rows.deleteRow()
    rows.moveToInsertRow()
    for column, value in ("id", 9000), ("price", 500), ("volume", 7):
        rows.updateInt(rows.findColumn(column), value)
    rows.insertRow()
    show(grid("public.trades", '"price" >= 198 AND "volume" <= 5000'))

    conn.createStatement().execute("CREATE TABLE notes (id serial PRIMARY KEY, body text)")
    conn.Tables.refresh()
    rows = grid("public.notes", '"id" > 0')
    rows.moveToInsertRow()
    rows.updateString(2, "first")
    rows.insertRow()
    show(grid("public.notes", '"id" > 0'))

    book = office.createInstance("com.sun.star.frame.Desktop").loadComponentFromURL("private:factory/scalc", "_blank", 0, properties(Hidden=True))
    sheet = book.Sheets.getByIndex(0)
    sheet.getCellRangeByName("A1").doImport(properties(
        DatabaseName="shop", SourceType=SQL, SourceObject='SELECT "id", "symbol", "price" FROM "public"."trades" WHERE "price" < 1 ORDER BY "id"'))
    cells = sheet.getCellRangeByName("A1:C6").DataArray
    assert cells[0] == ("id", "symbol", "price") and cells[5][0], cells
    print(cells)
    book.close(True)
    conn.close()


with tempfile.TemporaryDirectory() as folder:
    pipe = f"pipe,name={os.path.basename(folder)};urp;"
    process = subprocess.Popen(["soffice", "--headless", "--norestore", f"-env:UserInstallation=file://{folder}/profile", f"--accept={pipe}"],
                               stdout=subprocess.DEVNULL, start_new_session=True)
    try:
        work(connect(pipe), folder)
    finally:
        os.killpg(process.pid, 9)
        process.wait()
