import java.io.StringReader;
import java.math.BigDecimal;
import java.sql.*;
import java.time.OffsetDateTime;
import java.util.*;
import org.postgresql.PGConnection;

public class Jdbc {
    public static void main(String[] args) throws Exception {
        try (Connection conn = connect("")) {
            describe(conn);
            read(conn);
            write(conn, 9000);
        }
        try (Connection conn = connect("?reWriteBatchedInserts=true&autosave=always")) {
            write(conn, 9100);
        }
    }

    static Connection connect(String options) throws SQLException {
        Map<String, String> env = System.getenv();
        String url = "jdbc:postgresql://" + env.get("PGHOST") + ":" + env.get("PGPORT") + "/" + env.get("PGDATABASE");
        return DriverManager.getConnection(url + options, env.get("PGUSER"), env.get("PGPASSWORD"));
    }

    static void describe(Connection conn) throws SQLException {
        DatabaseMetaData db = conn.getMetaData();
        show(db.getTables(null, "public", "trades", new String[] {"TABLE"}), "TABLE_SCHEM", "TABLE_NAME", "TABLE_TYPE");
        show(db.getColumns(null, "public", "trades", "%"), "COLUMN_NAME", "TYPE_NAME", "COLUMN_SIZE", "IS_NULLABLE", "COLUMN_DEF");
        show(db.getPrimaryKeys(null, "public", "trades"), "COLUMN_NAME");

        PreparedStatement s = conn.prepareStatement("SELECT id, price AS p FROM trades WHERE price > ? AND ts < ?");
        ParameterMetaData params = s.getParameterMetaData();
        System.out.println(params.getParameterTypeName(1) + " " + params.getParameterTypeName(2));
        System.out.println(s.getMetaData().getColumnLabel(2) + " " + s.getMetaData().getColumnTypeName(2));
    }

    static void read(Connection conn) throws SQLException {
        // From the sixth execution the driver uses a named statement, and binary values.
        PreparedStatement s = conn.prepareStatement("SELECT * FROM trades WHERE price BETWEEN ? AND ? AND ts >= ? ORDER BY id");
        for (int low = 100; low < 112; low++) {
            s.setInt(1, low);
            s.setBigDecimal(2, new BigDecimal(low + ".75"));
            s.setObject(3, OffsetDateTime.parse("2026-01-10T00:00:00+02:00"));
            showAll(s.executeQuery());
        }
        s.setNull(2, Types.NUMERIC);
        s.setTimestamp(3, Timestamp.valueOf("2026-01-10 00:00:00"));
        showAll(s.executeQuery());

        // A fetch size, and a maximum, go as the row limit in Execute.
        conn.setAutoCommit(false);
        conn.setReadOnly(true);
        Statement paged = conn.createStatement();
        paged.setFetchSize(7);
        showAll(paged.executeQuery("SELECT id, symbol FROM trades WHERE volume < 300 ORDER BY id"));
        paged.setMaxRows(5);
        ResultSet preview = paged.executeQuery("SELECT * FROM trades");
        int rows = 0;
        while (preview.next()) rows++;
        System.out.println(rows);
        conn.commit();
        conn.setReadOnly(false);
    }

    static void write(Connection conn, int base) throws Exception {
        conn.setAutoCommit(false);
        PreparedStatement insert = conn.prepareStatement("INSERT INTO trades (id, price, volume, ts) VALUES (?, ?, ?, ?)");
        for (int i = 0; i < 21; i++) add(insert, base + i, i);
        System.out.println(Arrays.toString(insert.executeBatch()));

        Savepoint beforeFailure = conn.setSavepoint();
        add(insert, base + 30, 1);
        add(insert, base + 31, -1);
        try {
            insert.executeBatch();
        } catch (BatchUpdateException e) {
            System.out.println(e.getSQLState());
        }
        conn.rollback(beforeFailure);

        Statement batch = conn.createStatement();
        batch.addBatch("UPDATE trades SET volume = volume + 1 WHERE price >= " + (base + 10));
        batch.addBatch("DELETE FROM trades WHERE price = " + base);
        System.out.println(Arrays.toString(batch.executeBatch()));
        batch.executeUpdate("INSERT INTO trades (id) VALUES (" + (base + 40) + ")", Statement.RETURN_GENERATED_KEYS);
        showAll(batch.getGeneratedKeys());
        System.out.println(conn.unwrap(PGConnection.class).getCopyAPI()
            .copyIn("COPY trades (id, symbol) FROM STDIN CSV", new StringReader((base + 50) + ",é\n")));
        conn.commit();
    }

    static void add(PreparedStatement insert, int id, int volume) throws SQLException {
        insert.setLong(1, id);
        insert.setDouble(2, id);
        insert.setInt(3, volume);
        insert.setTimestamp(4, Timestamp.valueOf("2026-06-01 12:00:00.5"));
        insert.addBatch();
    }

    static void showAll(ResultSet rows) throws SQLException {
        ResultSetMetaData meta = rows.getMetaData();
        String[] labels = new String[meta.getColumnCount()];
        for (int i = 1; i <= labels.length; i++) {
            labels[i - 1] = meta.getColumnLabel(i);
            System.out.println(String.join(" ", meta.getColumnLabel(i), meta.getTableName(i), meta.getColumnTypeName(i),
                meta.getPrecision(i) + "," + meta.getScale(i), "nullable=" + meta.isNullable(i)));
        }
        show(rows, labels);
    }

    static void show(ResultSet rows, String... labels) throws SQLException {
        while (rows.next()) {
            for (String label : labels) {
                Object value = rows.getObject(label);
                System.out.print((value instanceof byte[] ? Arrays.toString((byte[]) value) : value) + "|");
            }
            System.out.println();
        }
    }
}
