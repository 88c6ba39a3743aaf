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
CREATE TABLE public.pgslrq_root (
    id bigint NOT NULL,
    format bigint NOT NULL,
    seq bigint NOT NULL,
    data bytea NOT NULL
);
INSERT INTO public.pgslrq_holds VALUES ('\x07000001000000000000000000000000', 1, 1800000010000000);
INSERT INTO public.pgslrq_objects VALUES ('\x02000001000000000000000000000000', 2, 1800000000000000, 0);
INSERT INTO public.pgslrq_objects VALUES ('\x01000001000000000000000000000000', 3, 1800000000000000, 1);
INSERT INTO public.pgslrq_objects VALUES ('\x03000001000000000000000000000000', 1, 1800000000000000, 0);
INSERT INTO public.pgslrq_parts VALUES ('\x01000001000000000000000000000000', 0, '\xdd8c8f33f1ddaae61d7c97e8');
INSERT INTO public.pgslrq_parts VALUES ('\x02000001000000000000000000000000', 0, '\x75feb0741c794d4e11a8a318');
INSERT INTO public.pgslrq_parts VALUES ('\x02000001000000000000000000000000', 5, '\x62ac2e3da8d0d32be89a7a55');
INSERT INTO public.pgslrq_parts VALUES ('\x03000001000000000000000000000000', 0, '\x7f115ecc600dad9fa947d94d');
INSERT INTO public.pgslrq_root VALUES (1, 1, 2, '\x7365636f6e64fd413134');
ALTER TABLE ONLY public.pgslrq_holds
    ADD CONSTRAINT pgslrq_holds_pkey PRIMARY KEY (holder);
ALTER TABLE ONLY public.pgslrq_objects
    ADD CONSTRAINT pgslrq_objects_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.pgslrq_parts
    ADD CONSTRAINT pgslrq_parts_pkey PRIMARY KEY (id, part);
ALTER TABLE ONLY public.pgslrq_root
    ADD CONSTRAINT pgslrq_root_pkey PRIMARY KEY (id);
CREATE INDEX pgslrq_objects_state ON public.pgslrq_objects USING btree (state, since);
