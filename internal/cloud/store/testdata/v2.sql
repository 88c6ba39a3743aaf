CREATE TABLE public.pgslrq_bucket (
    id bigint NOT NULL,
    store bytea NOT NULL,
    url text NOT NULL,
    last_segment bigint NOT NULL
);
CREATE TABLE public.pgslrq_holds (
    holder bytea NOT NULL,
    seq bigint NOT NULL,
    until bigint NOT NULL
);
CREATE TABLE public.pgslrq_objects (
    id bytea NOT NULL,
    state bigint NOT NULL,
    since bigint NOT NULL,
    last_seq bigint NOT NULL
);
CREATE TABLE public.pgslrq_parts (
    id bytea NOT NULL,
    part bigint NOT NULL,
    data bytea NOT NULL
);
CREATE TABLE public.pgslrq_places (
    id bytea NOT NULL,
    part bigint NOT NULL,
    place bytea NOT NULL
);
CREATE TABLE public.pgslrq_root (
    id bigint NOT NULL,
    format bigint NOT NULL,
    seq bigint NOT NULL,
    data bytea NOT NULL
);
CREATE TABLE public.pgslrq_segments (
    id bytea NOT NULL,
    state bigint NOT NULL,
    since bigint NOT NULL,
    live bigint NOT NULL
);
INSERT INTO public.pgslrq_bucket VALUES (1, '\x47038b1a67895a9f97f31111827a7914', 's3://format2-postgres/a/prefix', 1);
INSERT INTO public.pgslrq_holds VALUES ('\x07000001000000000000000000000000', 1, 1800000010000000);
INSERT INTO public.pgslrq_objects VALUES ('\x02000001000000000000000000000000', 2, 1800000000000000, 0);
INSERT INTO public.pgslrq_objects VALUES ('\x01000001000000000000000000000000', 3, 1800000000000000, 1);
INSERT INTO public.pgslrq_objects VALUES ('\x03000001000000000000000000000000', 1, 1800000000000000, 0);
INSERT INTO public.pgslrq_parts VALUES ('\x03000001000000000000000000000000', 0, '\x7f115ecc600dad9fa947d94d');
INSERT INTO public.pgslrq_places VALUES ('\x01000001000000000000000000000000', 0, '\x0000000000000001cfec311e00000075000000000000000c2f3e6cc5');
INSERT INTO public.pgslrq_places VALUES ('\x02000001000000000000000000000000', 0, '\x0000000000000001cfec311e000000750000000c0000000caaefb5a5');
INSERT INTO public.pgslrq_places VALUES ('\x02000001000000000000000000000000', 5, '\x0000000000000001cfec311e00000075000000180000000c536f8f2f');
INSERT INTO public.pgslrq_root VALUES (1, 2, 2, '\x7365636f6e64fd413134');
INSERT INTO public.pgslrq_segments VALUES ('\x0000000000000001cfec311e00000075', 2, 1800000000000000, 108);
ALTER TABLE ONLY public.pgslrq_bucket
    ADD CONSTRAINT pgslrq_bucket_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.pgslrq_holds
    ADD CONSTRAINT pgslrq_holds_pkey PRIMARY KEY (holder);
ALTER TABLE ONLY public.pgslrq_objects
    ADD CONSTRAINT pgslrq_objects_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.pgslrq_parts
    ADD CONSTRAINT pgslrq_parts_pkey PRIMARY KEY (id, part);
ALTER TABLE ONLY public.pgslrq_places
    ADD CONSTRAINT pgslrq_places_pkey PRIMARY KEY (id, part);
ALTER TABLE ONLY public.pgslrq_root
    ADD CONSTRAINT pgslrq_root_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.pgslrq_segments
    ADD CONSTRAINT pgslrq_segments_pkey PRIMARY KEY (id);
CREATE INDEX pgslrq_objects_state ON public.pgslrq_objects USING btree (state, since);
